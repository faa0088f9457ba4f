package tunnel

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/udptund/udptund/internal/survey"
)

// Probe diagnoses the path of the named tunnel, which need not be up. It takes a few seconds,
// and longer on a faulty or distant path. Only one call at a time can probe a path.
func (e *Endpoint) Probe(ctx context.Context, name string) (Diagnosis, error) {
	p, err := e.pathOf(name)
	if err != nil {
		return Diagnosis{}, err
	}
	inquiry := newInquiry()
	if !p.surveys.inquiry.CompareAndSwap(nil, inquiry) {
		return Diagnosis{}, fmt.Errorf("the path of tunnel %q is being probed already; try again in a few seconds", name)
	}
	defer p.surveys.inquiry.Store(nil)

	run := p.survey()
	var inbound *survey.Result
	if p.kind == peerCooperates {
		inbound = p.inquire(ctx, inquiry)
	}
	select {
	case <-run.done:
		err = run.err
	case <-ctx.Done():
	}
	if err = cmp.Or(ctx.Err(), err); err != nil {
		return Diagnosis{}, fmt.Errorf("probe tunnel %q: %w", name, err)
	}

	d := Diagnosis{
		Name: name, Local: p.local.Addr().String(), Remote: p.remote.Addr().String(),
		Outbound: direction(run.result), Summary: survey.Summarise(surveyPeers[p.kind], run.result, inbound),
	}
	if inbound != nil {
		d.Inbound = new(direction(*inbound))
	}
	// A mismatch between the ends may explain a path that seems dead, or a tunnel that fails on a healthy one.
	for _, t := range e.Status().Tunnels {
		for i := 0; t.Name == name && i < len(t.Warnings); i++ {
			d.Summary += " Warning: " + t.Warnings[i].Detail
		}
	}
	return d, nil
}

func (e *Endpoint) pathOf(name string) (*path, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return nil, errClosed
	}
	at := slices.IndexFunc(e.tunnels, func(t *tunnel) bool { return t.spec.Name == name })
	if at < 0 {
		return nil, fmt.Errorf("no tunnel is named %q; status lists them", name)
	}
	c := e.tunnels[at].circuit.Load()
	if c == nil {
		return nil, fmt.Errorf("tunnel %q has no path to probe yet; status says what it waits for", name)
	}
	return c.path, nil
}

func direction(r survey.Result) Direction {
	d := Direction{
		Labels: r.Labels, ChecksummedPassed: r.ChecksummedPassed, PathMTU: r.PathMTU,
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

func known(f survey.Finding) *bool {
	if f == survey.Unknown {
		return nil
	}
	return new(f == survey.Yes)
}
