package main

import (
	"github.com/spf13/cobra"

	"github.com/kadcache/kadcache/cmd/kadcache/internal/demo"
)

func newDemo() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Show a small swarm at work, all on loopback, and exit",
		Args:  noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := interruptible(cmd.Context())
			defer stop()
			return demo.Run(ctx, cmd.OutOrStdout())
		},
	}
}
