package main

import "github.com/spf13/cobra"

func addDesktopCommands(*cobra.Command) {}
