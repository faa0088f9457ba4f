package control

import (
	"context"
	"fmt"

	"github.com/udptund/udptund/tunnel"
)

// probe diagnoses a tunnel's path, or the path to one peer of an overlay.
func probe(ctx context.Context, daemon Daemon, query Query) (tunnel.Diagnosis, error) {
	if err := checkProbe(daemon.Status(), query); err != nil {
		return tunnel.Diagnosis{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	if query.Peer.IsValid() {
		return daemon.ProbePeer(ctx, query.Name, query.Peer)
	}
	return daemon.Probe(ctx, query.Name, query.Path)
}

func checkProbe(status Status, query Query) error {
	name := query.Name
	switch {
	case !status.Has(name):
		return status.errNoSuchName(name)
	case query.Peer.IsValid() && !status.hasOverlay(name):
		return fmt.Errorf("%q is a tunnel, so it takes no address; run `udptund probe %s`", name, name)
	case !query.Peer.IsValid() && !status.hasTunnel(name):
		return fmt.Errorf("%q is an overlay, so say which peer: `udptund probe %s ADDRESS`; `udptund status --all %s` lists them", name, name, name)
	}
	return nil
}
