package tunnel

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/core/overlay"
	"github.com/udptund/udptund/internal/core/peer"
	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/survey"
)

// Probe diagnoses the path of the named tunnel, which need not be up. It takes a few seconds,
// and longer on a faulty, lossy or distant path. Only one call at a time can probe a path.
func (e *Endpoint) Probe(ctx context.Context, name string) (Diagnosis, error) {
	return e.ProbePath(ctx, name, 0)
}

// ProbePath is Probe for one of TunnelStatus.Paths, counted from 1. Path 0 is the one in use.
func (e *Endpoint) ProbePath(ctx context.Context, name string, number int) (Diagnosis, error) {
	s, err := e.snapshotOf(name)
	if err != nil {
		return Diagnosis{}, err
	}
	p, err := pathOf(s, number)
	if err != nil {
		return Diagnosis{}, err
	}
	d, err := diagnose(ctx, name, p.Path)
	if err != nil {
		return Diagnosis{}, fmt.Errorf("probe tunnel %q: %w", name, err)
	}
	if s, err := e.snapshotOf(name); err == nil {
		d.addWarnings(s.Faults(time.Now()))
	}
	return d, nil
}

// ProbePeer is Probe for one peer of the named overlay. If several local addresses send to it, it takes the first.
func (e *Endpoint) ProbePeer(ctx context.Context, name string, remote netip.Addr) (Diagnosis, error) {
	overlays := e.overlays.Snapshots()
	i := slices.IndexFunc(overlays, func(s *overlay.Snapshot) bool { return s.Config.Name == name })
	if i < 0 {
		return Diagnosis{}, fmt.Errorf("no overlay is named %q; status lists them", name)
	}
	for _, p := range overlays[i].Peers {
		s := p.Snapshot()
		if s.Path().Remote.Addr() != remote {
			continue
		}
		d, err := diagnose(ctx, name, s.Path())
		if err != nil {
			return Diagnosis{}, fmt.Errorf("probe peer %s of overlay %q: %w", remote, name, err)
		}
		d.addWarnings(s.Faults(time.Now()))
		return d, nil
	}
	return Diagnosis{}, fmt.Errorf("overlay %q has no peer %s; it finds a peer when this host sends to it, and status lists them", name, remote)
}

func diagnose(ctx context.Context, name string, p *path.Path) (Diagnosis, error) {
	result, err := p.Diagnosis.Run(ctx)
	if err != nil {
		return Diagnosis{}, err
	}
	d := Diagnosis{
		Name: name, Local: p.Local.Addr().String(), Remote: p.Remote.Addr().String(),
		Outbound: direction(result.Outbound), Summary: result.Summary,
	}
	if result.Inbound != nil {
		d.Inbound = new(direction(*result.Inbound))
	}
	return d, nil
}

// addWarnings is for a mismatch between the ends, which may explain a path that seems dead, or a tunnel that fails on a healthy one.
func (d *Diagnosis) addWarnings(faults []health.Fault) {
	for _, f := range faults {
		d.Summary += " Warning: " + f.Detail
	}
}

func (e *Endpoint) snapshotOf(name string) (*peer.Snapshot, error) {
	select {
	case <-e.supervisor.stopped:
		return nil, errClosed
	default:
	}
	for _, s := range e.supervisor.snapshots() {
		if s.Name == name {
			return s, nil
		}
	}
	return nil, fmt.Errorf("no tunnel is named %q; status lists them", name)
}

func pathOf(s *peer.Snapshot, number int) (*pool.Path, error) {
	if number < 0 || number > len(s.Paths) {
		return nil, fmt.Errorf("tunnel %q has no path %d; status lists its %d", s.Name, number, len(s.Paths))
	}
	p := s.InUse
	if number > 0 {
		p = s.Paths[number-1].Path
	}
	if p == nil {
		return nil, fmt.Errorf("tunnel %q has no path to probe yet; status says what it waits for", s.Name)
	}
	return p, nil
}

func direction(r survey.Result) Direction {
	d := Direction{
		LossPercent: percent(r.Loss), RoundTripLossPercent: percent(r.RoundTripLoss), TooLossy: r.TooLossy,
		Labels: r.Labels, ChecksummedPassed: r.ChecksummedPassed, PathMTU: r.PathMTU, DroppedDSCP: r.DroppedDSCP.List(),
		UnlabelledPassed: known(r.UnlabelledPassed), FullSizeZeroPassed: known(r.FullSizeZeroPassed),
		ZeroRewritten: known(r.ZeroRewritten), ZeroDamaged: known(r.ZeroDamaged),
		LabelPreserved: known(r.LabelPreserved), DSCPPreserved: known(r.DSCPPreserved), ECNPreserved: known(r.ECNPreserved),
		ICMPArrives: known(r.ICMPArrives), LastRouter: r.LastRouter, LostAfter: r.LostAfter, RefusedBy: r.RefusedBy,
	}
	if r.ZeroTried > 0 && r.ChecksummedPassed > 0 {
		d.ZeroPassed = new(r.ZeroPassed)
	}
	for _, hop := range r.Hops {
		d.Hops = append(d.Hops, Hop(hop))
	}
	return d
}

func percent(l survey.Loss) *float64 {
	if !l.Known() {
		return nil
	}
	return new(l.Percent())
}

func known(f survey.Finding) *bool {
	if f == survey.Unknown {
		return nil
	}
	return new(f == survey.Yes)
}
