package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/printable"
	"github.com/udptund/udptund/internal/daemon/render"
)

const (
	minWatchInterval = 100 * time.Millisecond
	clearScreen      = "\x1b[H\x1b[J"
)

// watcher is `status --watch`.
type watcher struct {
	client      *control.Client
	query       control.Query
	out, errOut io.Writer
	view        statusView
	previous    render.Sample
}

// run fails if the first status does. After that it waits for a daemon that restarts.
func (w *watcher) run(ctx context.Context, interval time.Duration) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for first := true; ; first = false {
		status, err := w.client.Status(ctx, w.query)
		switch {
		case ctx.Err() != nil:
			return nil
		case err == nil:
			if err := w.show(status); err != nil {
				return err
			}
		case first:
			return err
		case !w.previous.Time.IsZero(): // Say it once.
			w.previous = render.Sample{}
			fmt.Fprintln(w.errOut, printable.String(err.Error()))
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

func (w *watcher) show(status control.Status) error {
	before := w.previous
	w.previous = render.Sample{Status: status, Time: time.Now()}
	if w.view.asJSON {
		return w.view.writeJSON(w.out, status, "")
	}
	screen := render.ScreenOf(w.out)
	rates := screen.Rates
	if w.view.onlyProblems {
		rates = screen.ProblemRates
	}
	frame := rates(before, w.previous)
	if screen.Height > 0 {
		frame = clearScreen + frame
	} else {
		frame += "\n"
	}
	_, err := io.WriteString(w.out, frame)
	return err
}
