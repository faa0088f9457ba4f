package kernel

import (
	"net/netip"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/lease"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/encap"
)

// socketPorts are the source ports that the socket path has open.
var socketPorts = []uint16{6081, 1, 255, 256, 65535}

// socketPath is the real socket path, beside the rig's kernel path. It sends by the same wire.
// It receives only by a second one, which the programs are not on.
type socketPath struct {
	r       *rig
	workers *socket.Workers
	sockets udpport.Group
	port    *socket.Port
	bypass  *endpoint
}

func (r *rig) addSocketPath() *socketPath {
	s := &socketPath{r: r, sockets: udpport.Group{}, bypass: r.addWire("bypass")}
	r.run(`nft add table ip6 rig ; add chain ip6 rig in { type filter hook prerouting priority 0 ; } ; add rule ip6 rig in iifname wire drop`)
	r.Cleanup(func() { r.run("nft delete table ip6 rig") })
	var err error
	for _, number := range socketPorts {
		s.sockets[number], err = udpport.Open(udpport.Options{
			Local: netip.AddrPortFrom(local, number), SendZero: true, Leases: new(lease.Pool), IPsecInUse: r.watcher.IPsecInUse,
		})
		r.must(err)
		r.Cleanup(s.sockets[number].Close)
	}
	s.workers, err = socket.Start(hclog.NewNullLogger(), &hashKey)
	r.must(err)
	r.Cleanup(s.workers.Close)
	s.port = socket.NewPort(6081, s.sockets[6081])
	r.must(s.workers.ReadPort(s.port))
	return s
}

// twins are one tunnel on both datapaths, with a device for each.
type twins struct {
	*rigTunnel
	s      *socketPath
	socket *socket.Tunnel
	at     socket.Attachment
	stack  int
}

func (s *socketPath) addTwins(name string, id datapath.Identity) *twins {
	r := s.r
	dev, err := device.Open(device.Options{Name: name + "-twin", TAP: id.TAP, MTU: 2000})
	r.must(err)
	r.sysctl("ipv6/conf/"+name+"-twin/disable_ipv6", "1")
	r.must(dev.SetCarrier(true))
	t := &twins{
		rigTunnel: r.addTunnel(name, id, everything), s: s, socket: socket.NewTunnel(s.workers.Queues()),
		at: socket.Attachment{Device: dev, Sockets: s.sockets, Path: socket.NewPath(s.workers.Queues())}, stack: r.openStack(dev.Index(), unix.ETH_P_ALL),
	}
	t.at.Path.Control = noControl{}
	t.at.Path.SetTunnels(map[uint32]*socket.Tunnel{t.id.VNI: t.socket}, t.socket)
	r.must(s.workers.ReadDevice(t.socket, dev, func() {}))
	r.Cleanup(func() {
		s.workers.ForgetDevice(dev)
		dev.Close()
	})
	t.set(everything)
	return t
}

// set gives both datapaths the same entry.
func (t *twins) set(e datapath.Entry) {
	t.rigTunnel.set(e)
	t.socket.Set(t.entries[0], t.at)
	t.r.must(t.s.port.Sockets.SetZero(true, e.ReceiveZero))
	t.s.port.SetTable(&socket.Table{Format: t.id.Format, Paths: map[netip.Addr][]*socket.Path{remote: {t.at.Path}}})
}

// sendBySocket returns the frame in which the socket path sends inner.
func (t *twins) sendBySocket(inner []byte) []byte {
	to := t.address(inner)
	to.Ifindex = t.at.Device.Index()
	t.r.must(unix.Sendto(t.stack, inner, 0, to))
	frame, _ := t.r.next(t.r.wire.queueFD(), -1)
	return frame
}

// receiveBySocket returns what the socket path delivers of a frame.
func (t *twins) receiveBySocket(frame []byte) []byte {
	_, err := t.s.bypass.queue.Write(frame)
	t.r.must(err)
	inner, _ := t.r.next(t.stack, -1)
	return inner
}

type noControl struct{}

func (noControl) ReceiveControl(time.Time, encap.Header, *udpport.Datagram) {}
func (noControl) ReceiveICMP(time.Time, uint16, *udpport.ICMPError)         {}
func (noControl) ReceiveInner(time.Time, uint32, []byte, bool, bool) bool   { return false }
