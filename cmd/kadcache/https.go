package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kadcache/kadcache/node"
)

func addHTTPSCommands(*cobra.Command) {}

func defineHTTPS(*pflag.FlagSet, *node.Config) {}
