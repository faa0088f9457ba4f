package daemon

import (
	"context"
	"errors"
	"net"

	"github.com/udptund/udptund/internal/daemon/control"
)

// ErrTerminated is the cause with which to end Run's context on SIGTERM. systemd sends that for a restart,
// so under it the tunnels are left in its store. Any other end of the context cleans up.
var ErrTerminated = errors.New("terminated")

// listen returns the control socket, and fills the store with what a predecessor has to offer.
// The socket comes first: it stops a second daemon before that one touches the network.
func (d *daemon) listen(ctx context.Context, path string) (listener *net.UnixListener, done func(), err error) {
	d.managed, err = d.store.FromSystemd(func(err error) {
		d.log.Warn("systemd does not have all descriptors, so a restart may lose packets", "cause", err)
	})
	if err != nil {
		d.log.Warn("cannot reach the service manager; check NOTIFY_SOCKET", "error", err)
	}
	var old *control.Predecessor
	if d.Replace && !d.store.HasInherited() {
		old, err = control.Client{Socket: path}.Replace(ctx)
		if err != nil {
			return nil, nil, err
		}
	}
	if old != nil {
		d.store.Inherit(old.Items)
		d.store.Predecessor = old.Stop
		return old.Listener, old.Close, nil
	}
	listener, err = control.Listen(path)
	if errors.Is(err, control.ErrBadPath) {
		err = ConfigError{err}
	}
	return listener, func() {}, err
}

// HandOver offers the descriptors to a successor, and stops the daemon if that gets ready.
func (d *daemon) HandOver(successor *control.Successor) error {
	if d.managed {
		return errors.New("systemd runs it; use `systemctl restart`, which loses no packet either")
	}
	d.reloading.Lock()
	defer d.reloading.Unlock()
	if d.store.Leaving() {
		return errReplaced
	}
	d.store.Offered.Store(true)
	defer func() { d.store.Offered.Store(d.store.Leaving()) }()
	release, err := successor.Offer(&d.store)
	if err != nil {
		d.log.Warn("a new daemon asked to take over, but did not; this one goes on", "cause", err)
		return err
	}
	d.store.Released = release
	d.store.Leave()
	d.stop(errReplaced)
	return nil
}

var errReplaced = errors.New("another daemon has taken over")
