package lab

import "github.com/vishvananda/netlink"

// VXLANMTU is what Linux gives a VXLAN device over IPv6 on a link of 1500 bytes.
const VXLANMTU = 1430

// ConnectVXLAN joins A and B by the kernel's own VXLAN, in place of daemons. The devices have the
// ends' Inner6 addresses, and send Zero or Calculated checksums.
func (n *Network) ConnectVXLAN(checksum string) {
	n.t.Helper()
	n.A.AddVXLAN(n.B, Device, 1, checksum, n.A.Inner6.String())
	n.B.AddVXLAN(n.A, Device, 1, checksum, n.B.Inner6.String())
}

// AddVXLAN adds a kernel VXLAN device that leads to peer, and has an inner IPv6 address.
func (h *Host) AddVXLAN(peer *Host, name string, vni int, checksum, inner string) {
	h.t.Helper()
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	attrs.MTU = VXLANMTU
	h.AddLink(&netlink.Vxlan{
		LinkAttrs: attrs, VxlanId: vni, Port: VXLANPort, VtepDevIndex: h.Link(Uplink).Attrs().Index,
		SrcAddr: h.Addr.AsSlice(), Group: peer.Addr.AsSlice(), UDP6ZeroCSumTx: checksum == Zero, UDP6ZeroCSumRx: checksum == Zero,
	})
	h.AddAddress(name, inner+"/64")
}

// BridgeVXLAN puts each device of ConnectVXLAN in a bridge, and returns a host behind each once they reach each other.
func (n *Network) BridgeVXLAN() (near, far *Host) {
	n.t.Helper()
	bridge := func(end *Host) *Host {
		h := n.AddBridgedHost(end, "br0")
		h.SetMTU(Uplink, VXLANMTU)
		end.must("join the bridge", end.Netlink.LinkSetMaster(end.Link(Device), end.Link("br0")))
		return h
	}
	near = bridge(n.A)
	far = bridge(n.B)
	near.WaitReachable(far.Inner6)
	return near, far
}
