package main

import (
	"context"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/daemon"
	"github.com/udptund/udptund/internal/daemon/config"
	"github.com/udptund/udptund/internal/host/poll"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/tunnel"
)

// collectGarbageEarly saves memory at little cost, since nothing is allocated for a packet.
func collectGarbageEarly() {
	const gcPercent = 30
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
}

func newRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the tunnels and overlays in the foreground",
		Long: `Run the tunnels and overlays in the foreground, logging to standard error.
SIGHUP reloads the file. SIGTERM and SIGINT clean up and exit with status 0.
Under systemd, SIGTERM leaves the tunnels running for the next daemon instead.
An error in the file gives status 78, and any other error 1. But a daemon that
inherits tunnels from systemd goes on with their previous configuration.`,
		Args: cobra.NoArgs,
	}
	path := cmd.Flags().StringP("config", "c", config.DefaultPath, "the config `file`")
	replace := cmd.Flags().Bool("replace", false, "take over from the daemon on the control socket, with no loss of packets")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt)
		defer stop()
		ctx, terminate := context.WithCancelCause(ctx)
		defer terminate(nil)
		terminations := make(chan os.Signal, 1)
		signal.Notify(terminations, syscall.SIGTERM)
		go func() {
			<-terminations
			terminate(daemon.ErrTerminated)
		}()
		hangups := make(chan os.Signal, 1)
		signal.Notify(hangups, syscall.SIGHUP)
		// A log reader that goes away must not take the tunnels with it.
		signal.Ignore(syscall.SIGPIPE)

		poll.SpareProcessors()
		return daemon.Run(ctx, daemon.Options{
			ConfigPath: *path,
			Version:    version,
			Log:        cmd.ErrOrStderr(),
			Hangups:    hangups,
			Replace:    *replace,
			Start: func(s *store.Store, cfg tunnel.Config, log hclog.Logger) (daemon.Endpoint, func(context.Context) error, error) {
				defer collectGarbageEarly() // Any sooner would slow a restart, while the peers wait.
				cfg.DropCapabilities = true
				return tunnel.StartInStages(s, cfg, log)
			},
		})
	}
	return cmd
}
