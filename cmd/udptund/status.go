package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/render"
)

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [NAME]",
		Short: "Show each tunnel, and why it is in that state",
		Long: `Show what each tunnel sends and receives, why, and what to do about it.
With a NAME, show that tunnel in full, with its recent changes and their causes.`,
		Args: cobra.MaximumNArgs(1),
	}
	client := socketFlag(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON; with --watch, one object per line")
	watching := cmd.Flags().BoolP("watch", "w", false, "show live rates until interrupted")
	interval := cmd.Flags().Duration("interval", time.Second, "`time` between the updates of --watch")
	cmd.ValidArgsFunction = completeNameAndPeer(client)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var query control.Query
		if len(args) > 0 {
			query.Name = args[0]
		}
		query.NoHistory = !*asJSON && (*watching || query.Name == "")
		switch {
		case *interval < minWatchInterval:
			return fmt.Errorf("--interval %v is too short; the least is %v", *interval, minWatchInterval)
		case *watching:
			w := watcher{client: client, query: query, out: cmd.OutOrStdout(), errOut: cmd.ErrOrStderr(), asJSON: *asJSON}
			return w.run(cmd.Context(), *interval)
		}
		return showStatus(cmd.Context(), cmd.OutOrStdout(), client, query, *asJSON)
	}
	return cmd
}

func showStatus(ctx context.Context, out io.Writer, client *control.Client, query control.Query, asJSON bool) error {
	status, err := client.Status(ctx, query)
	if err != nil {
		return err
	}
	if asJSON {
		return writeJSON(out, status, "  ")
	}
	screen := render.ScreenOf(out)
	text := screen.ConfigError(status.ConfigError)
	if query.Name != "" {
		text += screen.History(status.Status, time.Now())
	} else {
		text += screen.Status(status.Status, time.Now())
	}
	_, err = io.WriteString(out, text)
	return err
}
