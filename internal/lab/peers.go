package lab

import (
	"fmt"
	"net/netip"
)

// AddPeerAddresses gives B count more underlay addresses, so that it can play that many peers of A.
func (n *Network) AddPeerAddresses(count int) []netip.Addr {
	n.t.Helper()
	n.Routers[len(n.Routers)-1].AddRoute("2001:db8:b:1::/64", n.B.Addr)
	addrs := make([]netip.Addr, count)
	for i := range addrs {
		addrs[i] = address("2001:db8:b:1::%x", i+1)
		n.B.AddAddress("lo", addrs[i].String()+"/128")
	}
	return addrs
}

// ManyPeers calls AddPeerAddresses, and returns the option that adds a tunnel between A and each address.
func (n *Network) ManyPeers(count int) Option {
	n.t.Helper()
	var options []Option
	for i, peer := range n.AddPeerAddresses(count) {
		name := fmt.Sprint("peer", i)
		vni := i + 2
		options = append(options,
			Only(n.A, AddTunnel(Table{"name": name, "vni": vni, "remote": peer.String()})),
			Only(n.B, AddTunnel(Table{"name": name, "vni": vni, "local": peer.String()})))
	}
	return Options(options...)
}
