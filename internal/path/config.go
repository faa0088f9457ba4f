package path

import (
	"slices"
	"time"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/path/echo"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/packet"
	"github.com/udptund/udptund/pathprobe"
)

// Transport sends a path's own datagrams. It must be safe for concurrent use.
type Transport interface {
	// Send does not keep payload. Its error is EMSGSIZE if the datagram does not fit the first link.
	Send(sourcePort uint16, to udpport.Destination, payload []byte) error
}

// Config is what the configuration file and the host decide about a path.
type Config struct {
	Transport   Transport
	SourcePorts probing.Ports
	// DisableReroute finds failing legs, but moves no flow.
	DisableReroute bool
	// Looping says that the route to the peer leads into a tunnel. No probe but a keepalive is then of use.
	Looping bool
	// Roams says that the peer may move, and Closing that the tunnels are about to give the path up.
	Roams, Closing bool
	// Trial says that the path only tries a source for another. While it is down, it sends only when that one lets it.
	Trial bool
	// Overlay is set if the data is that of the kernel's own devices.
	Overlay *Overlay
	// TunnelPort is the configured one. The path's own differs if it is a fresh one, which stands in for that.
	TunnelPort uint16
	// NarrowestMTU, if set, is that of the narrowest of the tunnels' other paths.
	NarrowestMTU int

	Format   encap.Format
	Label    flowlabel.Policy
	Mark     uint32
	QoS      packet.QoS
	Keys     *message.Keys
	Interval time.Duration
	LinkMTU  int

	SendZero, ReceiveZero, ForceZero bool
	// CRCAll says that every tunnel puts a CRC on every packet.
	CRCAll bool

	// Tunnels has at least one. The first counts the drops that belong to no tunnel.
	Tunnels []Tunnel
}

// Tunnel is what a path knows of a tunnel that it carries.
type Tunnel struct {
	VNI uint32
	TAP bool
	MAC [6]byte
	// DeviceDown says that the operator has set the device down.
	DeviceDown bool
	// OffKernelPath says that it has lost the kernel path. Its data then has calculated checksums, whatever the path carries.
	OffKernelPath bool
	// Echo is set, apart from its identifier, for a tunnel with a probe address.
	Echo     echo.Config
	Drops    *drop.Counts
	Warnings *health.Set
	// Traffic is compared with ==, to tell which tunnels a new Config keeps.
	Traffic Traffic
}

// Traffic gives a tunnel's running counts on each datapath.
type Traffic interface {
	Counters() (socket, kernel datapath.Counters)
}

// setup is a Config, ready for use. It is replaced, never changed.
type setup struct {
	Config
	path      *Path
	byVNI     map[uint32]*Tunnel
	icmpRules pathprobe.Path
	peerKind  peerKind
	// offKernelPath is true if it is of every tunnel.
	offKernelPath bool
}

// Configure puts cfg in force, and keeps what is known of the path. Follow it with Wake.
// It is for one goroutine at a time.
func (p *Path) Configure(cfg Config) {
	s := &setup{Config: cfg, path: p, byVNI: make(map[uint32]*Tunnel, len(cfg.Tunnels))}
	for i := range s.Tunnels {
		s.byVNI[s.Tunnels[i].VNI] = &s.Tunnels[i]
	}
	s.offKernelPath = !slices.ContainsFunc(s.Tunnels, func(t Tunnel) bool { return !t.OffKernelPath })
	s.icmpRules = pathprobe.Path{
		Local: p.Local, Remote: p.Remote,
		FirstSourcePort: slices.Min(cfg.SourcePorts.Numbers), LastSourcePort: slices.Max(cfg.SourcePorts.Numbers),
		VXLAN: s.Format == encap.VXLAN, HasVNI: func(vni uint32) bool { return s.byVNI[vni] != nil }, LinkMTU: s.LinkMTU,
	}
	if s.Overlay != nil {
		s.allowForKernelDevices()
	}
	var previous peerKind
	if old := p.setup.Load(); old != nil {
		previous = old.peerKind
	}
	s.peerKind = newPeerKind(s, previous)
	p.meter.follow(cfg.Tunnels)
	p.setup.Store(s)
}

// entropies returns the entropies that the path's packets may have now.
func (s *setup) entropies() *probing.Entropies { return s.path.State().Entropies.For(s.SourcePorts) }

// drop counts a datagram that belongs to the path, and to no tunnel.
func (s *setup) drop(cause drop.Cause) { s.Tunnels[0].Drops.Count(cause) }

func (s *setup) post(ev event) {
	if !s.path.inbox.post(ev) {
		s.drop(drop.RateLimited)
	}
}
