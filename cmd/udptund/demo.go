package main

import (
	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/lab/demo"
)

func newDemoCommand() *cobra.Command {
	command := &cobra.Command{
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
	overlay := newOverlayDemoCommand()
	explainArgs(overlay)
	command.AddCommand(overlay)
	return command
}

func newOverlayDemoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "overlay",
		Short: "Show what udptund does for the kernel's own VXLAN",
		Long: `This demo joins two hosts by the kernel's own VXLAN, in private network namespaces.
It goes dark on a dead link, and on a router that drops zero checksums. Then a
daemon starts on each host, and the same faults heal.

It needs root and Linux 6.6, touches none of this machine's networks, and leaves
nothing behind.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return demo.RunOverlay(cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
}
