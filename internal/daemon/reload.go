package daemon

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	sd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/daemon/config"
	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/metrics"
	"github.com/udptund/udptund/internal/daemon/printable"
	"github.com/udptund/udptund/internal/daemon/render"
	"github.com/udptund/udptund/tunnel"
)

func (d *daemon) reloadOnHangup(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-d.Hangups:
			_, _ = d.Reload() // It logs its outcome.
		}
	}
}

// Reload applies all of the file, or none of it, unless its error names what is left to apply.
func (d *daemon) Reload() (control.Changes, error) {
	d.reloading.Lock()
	defer d.reloading.Unlock()
	if d.store.Leaving() {
		return control.Changes{}, errors.New("the daemon is being replaced or restarted; try again")
	}
	d.notifyReloading()
	defer d.notify(sd.SdNotifyReady)

	old := d.file
	err := d.reload()
	d.reloadFailed.Store(err != nil)
	if err == nil || errors.Is(err, tunnel.ErrPartial) {
		d.storeConfig()
		d.setConfigError(nil)
	} else {
		d.setConfigError(err)
	}
	if errors.Is(err, tunnel.ErrPartial) {
		d.log.Error("reloaded in part", "changes", render.Changes(compare(old, d.file)), "error", err)
		return control.Changes{}, fmt.Errorf("%w\nReloaded in part: the daemon keeps trying to apply the rest", err)
	} else if err != nil {
		d.log.Error("reload failed; the previous configuration is still running", "error", err)
		return control.Changes{}, fmt.Errorf("%w\nNot reloaded: the previous configuration is still running", err)
	}
	changes := compare(old, d.file)
	d.log.Info("reloaded", "changes", render.Changes(changes))
	return changes, nil
}

// DryRun says what Reload would do with the files as they are, if the host refuses nothing.
func (d *daemon) DryRun() (control.Changes, error) {
	d.reloading.Lock()
	defer d.reloading.Unlock()
	file, err := d.loadNext()
	if err != nil {
		return control.Changes{}, fmt.Errorf("%w\nA reload would be refused", err)
	}
	return compare(d.file, file), nil
}

func (d *daemon) reload() error {
	file, err := d.loadNext()
	if err != nil {
		return err
	}
	return d.apply(file, d.endpoint.Reload)
}

// loadNext reads the files, and refuses what cannot follow the running configuration.
func (d *daemon) loadNext() (config.File, error) {
	file, err := config.Load(d.ConfigPath)
	if err != nil {
		return config.File{}, err
	}
	if err := checkNotTruncated(d.ConfigPath, d.file, file); err != nil {
		return config.File{}, err
	}
	return file, errors.Join(
		d.requireSame("control_socket", d.file.Daemon.ControlSocket, file.Daemon.ControlSocket),
		d.requireSame("log_format", d.file.Daemon.LogFormat, file.Daemon.LogFormat))
}

// checkNotTruncated refuses what a failed write leaves, which must not take every tunnel with it.
func checkNotTruncated(path string, running, file config.File) error {
	if file.Blank && len(running.Endpoint.Tunnels)+len(running.Endpoint.Overlays) > 0 {
		return fmt.Errorf("%s: the file is empty; to remove every tunnel, leave at least a comment in it", path)
	}
	if emptied := file.EmptiedSince(running); emptied != "" {
		return fmt.Errorf("%s: the file is empty; to remove its tunnels, delete it, or leave at least a comment in it", printable.String(emptied))
	}
	return nil
}

func (d *daemon) requireSame(key, running, wanted string) error {
	if running == wanted {
		return nil
	}
	return fmt.Errorf("%s: %s = %q needs a restart; restart the daemon, or put back %q", d.ConfigPath, key, wanted, running)
}

// apply makes file the running configuration, at start and on reload. The
// endpoint's change cannot be undone, so whatever else can fail comes before it.
func (d *daemon) apply(file config.File, configureEndpoint func(tunnel.Config) error) error {
	address := file.Daemon.MetricsListen
	moved := address != d.file.Daemon.MetricsListen
	var server *metrics.Server
	if moved && address != "" {
		// An address that is not there may come, perhaps with a tunnel. At a start, no failure is reason to run none.
		server = metrics.New(address)
		if err := server.Bind(); err != nil && d.endpoint != nil && !errors.Is(err, syscall.EADDRNOTAVAIL) {
			return err
		}
	}
	err := configureEndpoint(file.Endpoint)
	if err != nil && !errors.Is(err, tunnel.ErrPartial) {
		if server != nil {
			server.Close()
		}
		return err
	}
	d.metricsPeers.Store(int64(file.Daemon.MetricsPeers))
	if server != nil {
		server.Start(d.snapshot, d.log)
	}
	if moved {
		if d.metrics != nil {
			d.metrics.Close()
		}
		d.metrics = server
	}
	d.log.SetLevel(hclog.LevelFromString(file.Daemon.LogLevel))
	d.file = file
	return err
}
