package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/render"
	"github.com/udptund/udptund/tunnel"
)

func newReloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Make the daemon read its file again, and report the outcome",
		Long: `Make the daemon read its file again. Tunnels that did not change are left alone.
If the file is broken, or a change cannot be applied, everything keeps running
as it was, and this command says why and fails. It also fails if the host refuses
part of a change, such as an address; the rest is then in force.`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	client := socketFlag(cmd)
	dryRun := cmd.Flags().Bool("dry-run", false, "say what would change and what would interrupt traffic, and change nothing")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ask := client.Reload
		if *dryRun {
			ask = client.DryRun
		}
		changes, err := ask(cmd.Context())
		switch {
		case err != nil:
		case *asJSON:
			err = writeJSON(cmd.OutOrStdout(), newReloadResult(changes, *dryRun), "  ")
		case *dryRun:
			_, err = fmt.Fprint(cmd.OutOrStdout(), render.DryRun(changes))
		default:
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Reloaded: %s.\n", render.Changes(changes))
		}
		return err
	}
	return cmd
}

// reloadResult is what --json prints.
type reloadResult struct {
	DryRun        bool                  `json:"dry_run"`
	Added         []string              `json:"added"`
	Changed       []string              `json:"changed"`
	Removed       []string              `json:"removed"`
	Unchanged     int                   `json:"unchanged"`
	Settings      []string              `json:"settings"`
	Interruptions []tunnel.Interruption `json:"interruptions"`
}

func newReloadResult(c control.Changes, dryRun bool) reloadResult {
	return reloadResult{
		DryRun: dryRun, Added: neverNull(c.Added), Changed: neverNull(c.Changed), Removed: neverNull(c.Removed),
		Unchanged: c.Unchanged + c.UnchangedOverlays, Settings: neverNull(c.Settings), Interruptions: neverNull(c.Interruptions),
	}
}

// neverNull is for scripts, which expect [].
func neverNull[T any](list []T) []T { return append([]T{}, list...) }
