package lab

import (
	"net"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// ConnectManyVXLAN has B play many remote ends of one VXLAN device of A's. It returns a small frame for each.
func (n *Network) ConnectManyVXLAN(peers int) (frames [][]byte) {
	for _, h := range []*Host{n.A, n.B} {
		attrs := netlink.NewLinkAttrs()
		attrs.Name = Device
		h.AddLink(&netlink.Vxlan{
			LinkAttrs: attrs, VxlanId: 1, Port: VXLANPort, SrcAddr: h.Addr.AsSlice(), UDP6ZeroCSumTx: true, UDP6ZeroCSumRx: true,
		})
	}
	device := n.A.Link(Device).Attrs().Index
	datagram := Packet{Src: n.A.Inner6, Dst: address("fd77::ffff"), SrcPort: 9, DstPort: 9, Payload: make([]byte, 64)}
	for i, peer := range n.AddPeerAddresses(peers) {
		mac := net.HardwareAddr{2, 0, 0, 1, byte(i >> 8), byte(i)}
		n.A.must("add an FDB entry", n.A.Netlink.NeighAppend(&netlink.Neigh{
			LinkIndex: device, Family: unix.AF_BRIDGE, State: netlink.NUD_PERMANENT, Flags: netlink.NTF_SELF, IP: peer.AsSlice(), HardwareAddr: mac,
		}))
		frame := Frame(TypeIPv6, datagram.Bytes())
		copy(frame, mac)
		frames = append(frames, frame)
	}
	return frames
}

// SendEachSecond sends every frame once a second, evenly spread, until the lab ends.
func (h *Host) SendEachSecond(frames [][]byte) {
	const batches = 100
	device := h.OpenFrames(Device)
	var sending sync.WaitGroup
	stop := make(chan struct{})
	start := time.Now()
	sending.Go(func() {
		for i := 0; ; i++ {
			select {
			case <-stop:
				return
			case <-time.After(time.Until(start.Add(time.Duration(i) * time.Second / batches))):
				batch := i % batches
				device.Send(frames[batch*len(frames)/batches : (batch+1)*len(frames)/batches]...)
			}
		}
	})
	h.t.Cleanup(func() {
		close(stop)
		sending.Wait()
	})
}
