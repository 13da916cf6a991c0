package main

import "github.com/spf13/cobra"

func addLabCommands(*cobra.Command) {}
