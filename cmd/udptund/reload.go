package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/daemon/render"
)

func newReloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Make the daemon read its file again, and report the outcome",
		Long: `Make the daemon read its file again. Tunnels that did not change are left alone.
If the file is broken, or a change cannot be applied, everything keeps running
as it was, and this command says why and fails. It also fails if the host refuses
part of a change, such as an address; the rest is then in force.`,
		Args: cobra.NoArgs,
	}
	client := socketFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		changes, err := client.Reload(cmd.Context())
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Reloaded: %s.\n", render.Changes(changes))
		return err
	}
	return cmd
}
