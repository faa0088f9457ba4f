package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/render"
)

// The most peers of a large overlay that are listed without --all.
const (
	maxListedPeers  = 1000
	maxWatchedPeers = 100
)

// errProblems ends `status --problems` with exitProblems. The output has said what they are.
var errProblems = errors.New("status found problems")

// statusView is what the flags of `status` ask to see.
type statusView struct{ asJSON, watching, onlyProblems, allPeers bool }

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [NAME|PATTERN] [ADDRESS]",
		Short: "Show each tunnel and overlay, and why it is in that state",
		Long: `Show what each tunnel and overlay sends and receives, why, and what to do about it.
With a NAME, show that one in full, and a tunnel's recent changes with their causes.
With an overlay's NAME and an ADDRESS, show that peer in full.
With a PATTERN such as 'site*', show those whose names match.`,
		Args: cobra.MaximumNArgs(2),
	}
	client := socketFlag(cmd)
	var view statusView
	cmd.Flags().BoolVar(&view.asJSON, "json", false, "print JSON; with --watch, one object per line")
	cmd.Flags().BoolVarP(&view.watching, "watch", "w", false, "show live rates until interrupted")
	cmd.Flags().BoolVar(&view.onlyProblems, "problems", false, "show only what is in trouble, and exit with status 2 if anything is")
	cmd.Flags().BoolVar(&view.allPeers, "all", false, "list every peer of a large overlay")
	interval := cmd.Flags().Duration("interval", time.Second, "`time` between the updates of --watch")
	cmd.ValidArgsFunction = completeNameAndPeer(client)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		query, err := view.query(args)
		switch {
		case err != nil:
			return err
		case *interval < minWatchInterval:
			return fmt.Errorf("--interval %v is too short; the least is %v", *interval, minWatchInterval)
		case view.watching:
			w := watcher{client: client, query: query, out: cmd.OutOrStdout(), errOut: cmd.ErrOrStderr(), view: view}
			return w.run(cmd.Context(), *interval)
		}
		return view.show(cmd.Context(), cmd.OutOrStdout(), client, query)
	}
	return cmd
}

// query asks the daemon for no more than will be shown.
func (v statusView) query(args []string) (query control.Query, err error) {
	if len(args) > 0 {
		query.Name = args[0]
	}
	if len(args) > 1 {
		query.Peer, err = parsePeer(args[1])
	}
	query.NoHistory = !v.asJSON && (v.watching || v.onlyProblems || query.Name == "")
	query.MaxPeers = v.maxPeers()
	return query, err
}

// maxPeers is 0 for all of them.
func (v statusView) maxPeers() int {
	switch {
	case v.watching && !v.asJSON && !v.allPeers:
		return maxWatchedPeers
	case v.onlyProblems:
		return control.EveryUnhealthyPeer
	case v.asJSON || v.allPeers:
		return 0
	}
	return maxListedPeers
}

func (v statusView) show(ctx context.Context, out io.Writer, client *control.Client, query control.Query) error {
	status, err := client.Status(ctx, query)
	if err != nil {
		return err
	}
	if v.asJSON {
		err = v.writeJSON(out, status, "  ")
	} else {
		screen := render.ScreenOf(out)
		_, err = io.WriteString(out, screen.ConfigError(status.ConfigError)+v.text(screen, status, query))
	}
	if err == nil && v.onlyProblems && status.CountProblems() > 0 {
		return errProblems
	}
	return err
}

func (v statusView) writeJSON(out io.Writer, status control.Status, indent string) error {
	if v.onlyProblems {
		status = status.Problems()
	}
	return writeJSON(out, status, indent)
}

func (v statusView) text(screen render.Screen, status control.Status, query control.Query) string {
	switch {
	case v.onlyProblems:
		return screen.Problems(status, time.Now())
	case query.Peer.IsValid():
		return screen.Peers(status, time.Now())
	case status.Has(query.Name):
		return screen.Details(status, time.Now())
	}
	return screen.Status(status, time.Now())
}
