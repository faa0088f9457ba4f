package main

import (
	"context"
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/render"
	"github.com/udptund/udptund/tunnel"
)

func newProbeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "probe NAME [ADDRESS]",
		Short: "Diagnose the path of a tunnel, or to one peer of an overlay",
		Long: `Measure what the path does to checksummed and zero-checksum datagrams, flow
labels, DSCP, ECN and large packets, in each direction. Where zero checksums
die, name the last router that saw them. Traffic is not disturbed.
For an overlay, give the outer ADDRESS of one of its peers.`,
		Args: cobra.RangeArgs(1, 2),
	}
	client := socketFlag(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	path := cmd.Flags().Int("path", 0, "the `number` of the path, as status lists them (default the one in use)")
	cmd.ValidArgsFunction = completeNameAndPeer(client)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		diagnosis, err := probe(cmd.Context(), client, args, *path)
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

func probe(ctx context.Context, client *control.Client, args []string, path int) (tunnel.Diagnosis, error) {
	if len(args) == 1 {
		return client.Probe(ctx, args[0], path)
	}
	if path != 0 {
		return tunnel.Diagnosis{}, errors.New("--path is for a tunnel, and an ADDRESS for an overlay; give only one")
	}
	peer, err := parsePeer(args[1])
	if err != nil {
		return tunnel.Diagnosis{}, err
	}
	return client.ProbePeer(ctx, args[0], peer)
}
