package main

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/daemon/render"
)

func newProbeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "probe NAME",
		Short: "Diagnose one tunnel's path",
		Long: `Measure what the path does to checksummed and zero-checksum datagrams, flow
labels, DSCP, ECN and large packets, in each direction. Where zero checksums
die, name the last router that saw them. Traffic is not disturbed.`,
		Args: cobra.ExactArgs(1),
	}
	client := socketFlag(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	path := cmd.Flags().Int("path", 0, "the `number` of the path, as status lists them (default the one in use)")
	cmd.ValidArgsFunction = completeTunnels(client)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		diagnosis, err := client.Probe(cmd.Context(), args[0], *path)
		if err != nil {
			return err
		}
		out := cmd.OutOrStdout()
		if *asJSON {
			return writeJSON(out, diagnosis, "  ")
		}
		_, err = io.WriteString(out, render.ScreenOf(out).Diagnosis(diagnosis))
		return err
	}
	return cmd
}
