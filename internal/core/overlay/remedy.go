package overlay

import (
	programs "github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/keepalive"
)

// Remedy is what is done to a peer's packets. It is replaced, never changed.
type Remedy struct {
	programs.Remedy
	// Reason is why checksums are added, if they are, and Cause its evidence.
	Reason keepalive.Reason
	Cause  string
}

// following returns the Remedy that a path's State calls for.
//
// Zero checksums are the operator's choice, so they are left alone until there is evidence against them. A remedy
// then stays until there is evidence against that, which a peer that has stopped answering cannot give.
func (r Remedy) following(state *path.State) *Remedy {
	r.HoldTooBig = state.Up
	if !state.Up {
		return &r
	}
	r.Entropies = state.Entropies.Table
	r.Segment = state.Data.Steps.Has(stepdown.Unsegmented)
	switch state.Reason {
	case keepalive.Validating, keepalive.PortNotEnabled:
	case keepalive.Validated:
		r.Reason = ""
		r.Cause = ""
	default:
		r.Reason = state.Reason
		r.Cause = state.Cause
	}
	r.AddChecksums = r.Reason != ""
	return &r
}

// pathChanged runs on the path's goroutine, so that a remedy never waits for the Group's.
func (p *Peer) pathChanged() {
	p.setRemedy(p.remedy.Load().following(p.path.State()))
	p.overlay.group.noteChange(p)
}

func (p *Peer) setRemedy(r *Remedy) {
	p.end.SetRemedy(r.Remedy)
	p.remedy.Store(r)
}
