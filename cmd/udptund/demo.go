package main

import (
	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/lab/demo"
)

func newDemoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Show what udptund does, in private network namespaces",
		Long: `Demo builds two hosts and a router in private network namespaces, runs a daemon
on each host, and makes the router misbehave. Every figure that it prints is measured.

It needs no configuration, touches none of this machine's networks, and leaves
nothing behind. Without root it uses a user namespace, and the socket path.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return demo.Run(cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
}
