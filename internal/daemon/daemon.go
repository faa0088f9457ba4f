// Package daemon runs an endpoint as a service: it joins the configuration
// file, the control socket, logs, metrics and the service manager.
package daemon

import (
	"context"
	"errors"
	"io"
	"os"
	"sync"
	"sync/atomic"

	sd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/daemon/config"
	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/metrics"
	"github.com/udptund/udptund/tunnel"
)

// Endpoint is what the daemon needs of a *tunnel.Endpoint.
type Endpoint interface {
	Reload(tunnel.Config) error
	Status() tunnel.Status
	Probe(ctx context.Context, name string) (tunnel.Diagnosis, error)
	Close() error
}

// Options are what Run needs from the program.
type Options struct {
	ConfigPath string
	Version    string
	// Log may be a Journal.
	Log io.Writer
	// Hangups delivers the signals that ask for a reload.
	Hangups <-chan os.Signal
	Start   func(tunnel.Config, hclog.Logger) (Endpoint, error)
}

type daemon struct {
	Options
	log          hclog.Logger
	endpoint     Endpoint
	reloadFailed atomic.Bool

	reloading sync.Mutex // guards what follows
	file      config.File
	metrics   *metrics.Server // nil when off
}

// ConfigError is a failure to start that another try would only repeat, until the operator changes the files.
type ConfigError struct{ error }

func (e ConfigError) Unwrap() error { return e.error }

// Run runs the daemon until ctx ends, and then cleans up.
func Run(ctx context.Context, options Options) error {
	file, err := config.Load(options.ConfigPath)
	if err != nil {
		return ConfigError{err}
	}
	// The socket comes first: it stops a second daemon before that one touches the network.
	listener, err := control.Listen(file.Daemon.ControlSocket)
	if errors.Is(err, control.ErrBadPath) {
		return ConfigError{err}
	} else if err != nil {
		return err
	}
	defer listener.Close()

	d := &daemon{Options: options, log: newLogger(file.Daemon, options.Log)}
	withdraw, err := control.Advertise(file.Daemon.ControlSocket)
	if err != nil {
		d.log.Warn("`systemctl reload` may not find the control socket", "error", err)
	}
	defer withdraw()
	err = d.apply(file, func(cfg tunnel.Config) (err error) {
		d.endpoint, err = d.Start(cfg, d.log)
		return err
	})
	if err != nil {
		return err
	}
	d.log.Info("started", "version", d.Version, "tunnels", len(file.Endpoint.Tunnels), "control_socket", file.Daemon.ControlSocket)
	d.notify(sd.SdNotifyReady)

	var services sync.WaitGroup
	services.Go(func() { control.Serve(ctx, listener, d) })
	services.Go(func() { d.reloadOnHangup(ctx) })
	services.Go(func() { d.reportToManager(ctx) })

	<-ctx.Done()
	d.log.Info("stopping")
	d.notify(sd.SdNotifyStopping)
	services.Wait()
	if d.metrics != nil {
		d.metrics.Close()
	}
	return d.endpoint.Close()
}

func (d *daemon) Status() control.Status {
	return control.Status{Version: d.Version, Status: d.endpoint.Status()}
}

func (d *daemon) Probe(ctx context.Context, name string) (tunnel.Diagnosis, error) {
	return d.endpoint.Probe(ctx, name)
}

func (d *daemon) snapshot() metrics.Snapshot {
	return metrics.Snapshot{Status: d.endpoint.Status(), Version: d.Version, ReloadFailed: d.reloadFailed.Load()}
}
