package tunnel

import (
	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/explain"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/reconcile"
)

// tunnel is one configured device. It lasts while its name stays in the Config.
type tunnel struct {
	log        hclog.Logger
	forwarding forwarding

	// The rest is guarded by Endpoint.mu.
	spec      Spec
	name      *underlay.Name
	placement reconcile.Placement
	device    managedDevice

	outlook
	// recorded is the condition that was last logged. It differs from condition only during a trial of steps.
	recorded Condition
	lossLog  explain.LossLog
}

func (e *Endpoint) newTunnel(name string) *tunnel {
	t := &tunnel{log: e.log.With("tunnel", name)}
	t.forwarding.socket = e.workers.NewTunnel()
	t.forwarding.socket.Warnings.Log = t.log
	return t
}

// path returns nil while the tunnel has no device or no path.
func (t *tunnel) path() *peerPath {
	if b := t.forwarding.binding; b != nil {
		return b.path
	}
	return nil
}
