package lab

import "time"

// A daemon's control traffic may be budgetFloor kilobits a second, plus a share of the data.
const (
	budgetFloor = 5
	// CleanShare is the share on a path that loses nothing, and LossyShare on one whose loss lasts.
	CleanShare = 0.05
	LossyShare = 0.15
)

const (
	// StartUp is how long a new tunnel may probe beyond its budget.
	StartUp = 10 * time.Second
	// LossOnset is how long a new loss may be probed beyond the budget.
	LossOnset = 20 * time.Second
)

// Usage is what a tunnel sent, in kilobits a second of outer IPv6 packets. Each figure is of the end that sent more.
type Usage struct{ Control, Data float64 }

// Budget returns the control traffic that is allowed beside the data, for CleanShare or LossyShare.
func (u Usage) Budget(share float64) float64 { return budgetFloor + share*u.Data }

// Meter counts the control traffic and the data that each end sends.
type Meter struct{ control, all [2]*Fault }

// NewMeter starts a Meter, for which control traffic is what matches control: Control, or Echoes.
// It must come before any fault that drops packets, or it will miss those.
func (n *Network) NewMeter(control Match) *Meter {
	n.t.Helper()
	m := new(Meter)
	gateways := n.gateways()
	for i, end := range []*Host{n.A, n.B} {
		m.control[i] = gateways[end].Count(From(end), control)
		m.all[i] = gateways[end].Count(From(end), UDP())
	}
	return m
}

// Measure watches the tunnel for a span of time.
func (m *Meter) Measure(span time.Duration) (u Usage) {
	var control, all [2]uint64
	start := time.Now()
	for i := range control {
		control[i] = m.control[i].Bytes()
		all[i] = m.all[i].Bytes()
	}
	time.Sleep(span)
	for i := range control {
		controlRate := kilobitsPerSecond(m.control[i].Bytes()-control[i], time.Since(start))
		allRate := kilobitsPerSecond(m.all[i].Bytes()-all[i], time.Since(start))
		u = Usage{max(u.Control, controlRate), max(u.Data, allRate-controlRate)}
	}
	return u
}

// ProbeByEchoes makes both ends standard peers, and has A probe B's Inner4 address.
func (n *Network) ProbeByEchoes() Option {
	return Options(Set("peer", "standard"), Only(n.A, Set("probe_address", n.B.Inner4.String())))
}

// Echoes matches the echo requests of ProbeByEchoes and their replies, if all data is IPv6.
func Echoes() Match { return PayloadAt(2, be.AppendUint16(nil, TypeIPv4)...) }
