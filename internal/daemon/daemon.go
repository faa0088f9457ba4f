package daemon

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	sd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/daemon/config"
	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/metrics"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/tunnel"
)

// Endpoint is what the daemon needs of a *tunnel.Endpoint.
type Endpoint interface {
	Reload(tunnel.Config) error
	Status() tunnel.Status
	ProbePath(ctx context.Context, name string, path int) (tunnel.Diagnosis, error)
	ProbePeer(ctx context.Context, name string, peer netip.Addr) (tunnel.Diagnosis, error)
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
	// Replace takes over from the daemon on the control socket, if one runs.
	Replace bool
	// Start is as tunnel.StartInStages.
	Start func(*store.Store, tunnel.Config, hclog.Logger) (e Endpoint, finish func(context.Context) error, err error)
}

type daemon struct {
	Options
	log          hclog.Logger
	endpoint     Endpoint
	reloadFailed atomic.Bool
	metricsPeers atomic.Int64
	configError  atomic.Value // a string
	store        store.Store
	// managed says that systemd has the store.
	managed bool
	stop    context.CancelCauseFunc

	reloading sync.Mutex // guards what follows
	file      config.File
	stored    *store.File     // nil unless systemd has the configuration
	metrics   *metrics.Server // nil when off
}

// ConfigError is a failure to start that another try would only repeat, until the operator changes the files.
type ConfigError struct{ error }

func (e ConfigError) Unwrap() error { return e.error }

// Run runs the daemon until ctx ends or another takes over.
func Run(ctx context.Context, options Options) error {
	return run(ctx, options, store.PassedFile(store.Config))
}

// run is Run, given the configuration that a predecessor has stored, or nil.
func run(ctx context.Context, options Options, passed *store.File) error {
	first, err := chooseConfig(options.ConfigPath, passed)
	if err != nil {
		return ConfigError{err}
	}
	file := first.file
	d := &daemon{Options: options, log: newLogger(file.Daemon, options.Log)}
	if first.rejected != nil {
		d.log.Error("the config file was refused, so the previous configuration goes on; mend the file, and reload", "error", first.rejected)
		d.reloadFailed.Store(true)
		d.setConfigError(first.rejected)
	}
	ctx, d.stop = context.WithCancelCause(ctx)
	defer d.stop(nil)
	listener, done, err := d.listen(ctx, file.Daemon.ControlSocket)
	if err != nil {
		return d.failToStart(ctx, first.fail(err))
	}
	defer done()
	defer listener.Close()

	withdraw, err := control.Advertise(file.Daemon.ControlSocket)
	if err != nil {
		d.log.Warn("`systemctl reload` may not find the control socket", "error", err)
	}
	defer withdraw()
	defer d.extendTimeouts()()
	d.stored = d.store.ClaimFile(store.Config)
	var finish func(context.Context) error
	err = d.apply(file, func(cfg tunnel.Config) (err error) {
		d.endpoint, finish, err = d.Start(&d.store, cfg, d.log)
		return err
	})
	if err != nil {
		err = first.fail(err)
		d.releaseConfig()
		return d.failToStart(ctx, err)
	}
	d.storeConfig()

	// Status is served while the last of many tunnels are made. A reload waits for them.
	serving, stopServing := context.WithCancel(ctx)
	var services sync.WaitGroup
	d.reloading.Lock()
	services.Go(func() { control.Serve(serving, listener, d) })
	services.Go(func() { d.reloadOnHangup(serving) })
	services.Go(func() { d.reportToManager(serving) })
	err = finish(ctx)
	if err == nil && ctx.Err() == nil {
		d.log.Info("started", "version", d.Version, "tunnels", len(file.Endpoint.Tunnels), "overlays", len(file.Endpoint.Overlays),
			"control_socket", file.Daemon.ControlSocket, "adopted", d.store.HasInherited())
		d.notify(sd.SdNotifyReady)
	}
	d.reloading.Unlock()

	if err == nil {
		<-ctx.Done()
		d.beginToStop(context.Cause(ctx))
	}
	stopServing()
	services.Wait()
	closeErr := d.close()
	if err != nil {
		return d.failToStart(ctx, errors.Join(err, closeErr))
	}
	return closeErr
}

func (d *daemon) beginToStop(cause error) {
	if d.managed && errors.Is(cause, ErrTerminated) {
		d.reloading.Lock()
		d.store.Leave()
		d.reloading.Unlock()
	}
	d.log.Info("stopping", "tunnels_stay", d.store.Leaving())
	d.notify(sd.SdNotifyStopping)
}

func (d *daemon) close() error {
	if d.metrics != nil {
		d.metrics.Close()
	}
	defer d.releaseConfig()
	return d.endpoint.Close()
}

// failToStart delays the next try. The unit itself hardly waits, so that a daemon that crashes is soon back.
func (d *daemon) failToStart(ctx context.Context, err error) error {
	if d.managed && !errors.As(err, new(ConfigError)) {
		select {
		case <-ctx.Done():
		case <-time.After(time.Second):
		}
	}
	return err
}

func (d *daemon) Status() control.Status {
	return control.Status{Version: d.Version, ConfigError: d.configErrorText(), Status: d.endpoint.Status()}
}

func (d *daemon) Probe(ctx context.Context, name string, path int) (tunnel.Diagnosis, error) {
	return d.endpoint.ProbePath(ctx, name, path)
}

func (d *daemon) ProbePeer(ctx context.Context, name string, peer netip.Addr) (tunnel.Diagnosis, error) {
	return d.endpoint.ProbePeer(ctx, name, peer)
}

func (d *daemon) snapshot() metrics.Snapshot {
	return metrics.Snapshot{
		Status: d.endpoint.Status(), Version: d.Version, ReloadFailed: d.reloadFailed.Load(), MaxPeers: int(d.metricsPeers.Load()),
	}
}
