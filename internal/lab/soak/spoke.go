package main

import (
	"net/netip"
	"slices"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// spoke is the state of a bed whose steady daemon has two uplinks behind a NAT, and whose peer is a roaming hub.
type spoke struct {
	nat *lab.NAT
	// address is the one that works on the first uplink, after so many new prefixes.
	address  netip.Addr
	prefixes int
}

var spokeTroubles = []trouble{
	{"NAT flushed", fault, (*bed).flushNAT},
	{"NAT mappings dead", fault, (*bed).killMappings},
	{"uplink dead", fault, (*bed).killUplink},
	{"new prefix", fault, (*bed).renumber},
}

// makeSpoke adds the second uplink and the NAT, and returns the option that gives the daemons their roles.
func (b *bed) makeSpoke() lab.Option {
	n := b.network
	uplinks := n.AddBackup()
	b.spoke = &spoke{nat: n.AddNAT(), address: n.A.Addr}
	b.troubles = slices.Concat(commonTroubles, spokeTroubles)
	return lab.Options(uplinks, lab.Only(n.B, lab.Set("remote", nil), lab.Set("roaming", true)))
}

// waitSpokeSettled waits until the spoke has stopped trying other sources, each of which holds descriptors.
func (b *bed) waitSpokeSettled() {
	isDown := func(p tunnel.PathStatus) bool { return p.State != "up" }
	b.steady.WaitFor(recovery, "one path by each uplink", func(s tunnel.TunnelStatus) bool {
		return len(s.Paths) == 2 && !slices.ContainsFunc(s.Paths, isDown) && b.quietPorts() <= 2
	})
}

// quietPorts counts the steady daemon's ports that report nothing, and so leaves out the automatic source ports.
// A trial that has not been answered shows only by its port.
func (b *bed) quietPorts() (count int) {
	for _, port := range b.steady.Status().Ports {
		if len(port.Drops) == 0 && port.ICMP.Rejected == 0 {
			count++
		}
	}
	return count
}

// outlast requires that a fault bites, and that the UDP flows get past it while it lasts.
func (b *bed) outlast(f *lab.Fault) {
	f.WaitHit()
	for _, flows := range b.flows {
		flows.WaitWhole(recovery)
	}
	b.linger()
}

func (b *bed) flushNAT() {
	b.spoke.nat.Flush()
	b.linger()
}

// killMappings leaves its fault in place, since the NAT never has that address again.
func (b *bed) killMappings() { b.outlast(b.spoke.nat.KillMappings()) }

func (b *bed) killUplink() {
	out := b.network.Router.Drop(lab.FromUplink(lab.Uplink))
	in := b.network.Router.Drop(lab.ToUplink(lab.Uplink))
	b.outlast(out)
	out.Remove()
	in.Remove()
}

// renumber leaves the old address preferred until the spoke has found the new one.
func (b *bed) renumber() {
	s := b.spoke
	old := s.address
	s.prefixes++
	s.address = b.network.AddPrefix(s.prefixes)
	dropped := b.network.Router.Drop(lab.FromAddress(old))
	b.outlast(dropped)
	isNew := func(p tunnel.PathStatus) bool { return p.Local == s.address.String() && p.State == "up" }
	b.steady.WaitFor(recovery, "the new prefix", func(status tunnel.TunnelStatus) bool { return slices.ContainsFunc(status.Paths, isNew) })
	b.steady.DeleteAddress(lab.Uplink, netip.PrefixFrom(old, 64).String())
	dropped.Remove()
}
