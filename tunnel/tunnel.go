package tunnel

import (
	"errors"
	"net/netip"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/path/roaming"
	"github.com/udptund/udptund/internal/reconcile"
)

// tunnel is one configured device. It lasts while its name stays in the Config.
type tunnel struct {
	log        hclog.Logger
	forwarding forwarding
	gate       roaming.Gate

	// The rest is guarded by Endpoint.mu.
	spec Spec
	// pairs has at least one, in order of preference.
	pairs []*pair
	// placement is that of the first, for what concerns the device.
	placement reconcile.Placement
	device    managedDevice

	// listening is set if the tunnel roams, and listenFault says why it is empty then.
	listening   []listening
	listenFault error
	// peerAt is where a roaming peer last answered.
	peerAt netip.AddrPort

	outlook
	// recorded is the condition that was last logged. It differs from condition only during a trial of steps.
	recorded Condition
	lossLog  explain.LossLog
}

func (e *Endpoint) newTunnel(name string) *tunnel {
	t := &tunnel{log: e.log.With("tunnel", name)}
	t.forwarding.socket = socket.NewTunnel(e.system.Queues())
	t.forwarding.socket.Warnings.Log = t.log
	t.forwarding.changed = e.wake
	return t
}

// refused returns why one of the tunnel's ports cannot be had, if so.
func (t *tunnel) refused() error {
	for _, p := range t.pairs {
		// A tunnel may wait for its local address.
		if err := p.placement.Refused; err != nil && !errors.Is(err, unix.EADDRNOTAVAIL) {
			return err
		}
	}
	return nil
}
