package lab

import "fmt"

// Fabric is hosts that each have an uplink to each of two spines. It has no routes, and only link-local addresses:
// routing daemons must do the rest. Host n, counted from 1, is expected to take the address 2001:db8:100::n.
//
// A host's link to spine s, counted from 0, is eth<s>. The spine's end is to-<host>.
type Fabric struct {
	Hosts  []*Host
	Spines []*Router

	network *Network
}

// NewFabric builds a Fabric of at least two hosts, on veth links.
func NewFabric(t T, binary string, hosts int) *Fabric {
	t.Helper()
	f := new(Fabric)
	for i := range 2 {
		spine := &Router{NewHost(t, fmt.Sprint("spine", i))}
		spine.Forward()
		f.Spines = append(f.Spines, spine)
	}
	for i := range hosts {
		h := NewHost(t, fmt.Sprint("host", i+1))
		h.Addr = address("2001:db8:100::%d", i+1)
		for s, spine := range f.Spines {
			Connect(h, fmt.Sprint("eth", s), spine, "to-"+h.Name, Veth)
		}
		f.Hosts = append(f.Hosts, h)
	}
	f.network = &Network{A: f.Hosts[0], B: f.Hosts[1], Binary: binary, t: t}
	return f
}

// Start runs a daemon in one of the hosts.
func (f *Fabric) Start(h *Host, options ...Option) *Daemon {
	h.t.Helper()
	return f.network.Start(h, options...)
}
