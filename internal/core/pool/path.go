package pool

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/record"
)

// Path is a path.Path, joined to its port and to the socket path. Any goroutine may use it.
type Path struct {
	*path.Path
	Key    PathKey
	Port   *Port
	Socket *socket.Path
	// Label names the path in status and the log.
	Label string

	users atomic.Pointer[[]User]
}

// Record returns what a successor should know of the path.
func (p *Path) Record() record.Path {
	saved := p.Path.Record()
	saved.VRF = p.Key.VRF
	return saved
}

// Wiring is how a path's packets are sent. It is replaced, never changed, and only if it must be.
type Wiring struct {
	// Keys is nil without a shared key.
	Keys        *message.Keys
	SourcePorts probing.Ports
	// Ports has the tunnel port and the source ports. Sockets has the same for the socket path.
	Ports   []*Port
	Sockets udpport.Group
	Label   flowlabel.Policy
	// Link is the one to send by, or 0 for any.
	Link int
	// EchoID is as in datapath.Entry.
	EchoID uint16

	// numbers are those of Ports.
	numbers []uint16
}

// Send makes a Wiring the Transport of its path.
func (w *Wiring) Send(sourcePort uint16, to udpport.Destination, payload []byte) error {
	i := slices.Index(w.numbers, sourcePort)
	if i < 0 {
		return fmt.Errorf("the path has no source port %d", sourcePort)
	}
	return w.Ports[i].Send(to, payload)
}

// newPath starts from what a predecessor knew of the path, or else from the findings that its first member brought.
func (p *Pool) newPath(users *pathUsers, kind path.Peer, cfg path.Config) *Path {
	key := users.key.PathKey
	port := users.port
	made := &Path{Key: key, Port: port, Socket: socket.NewPath(p.System.Queues())}
	made.Label = port.Zoned(key.Local.Addr()) + " -> " + port.Zoned(key.Remote.Addr())
	if key.Remote.Port() != cfg.TunnelPort {
		made.Label += fmt.Sprint(" port ", key.Remote.Port())
	}
	if key.Local.Port() != cfg.TunnelPort {
		made.Label += fmt.Sprint(" from port ", key.Local.Port())
	}
	warnings := &made.Socket.Warnings
	warnings.Log = p.Log.With("remote", key.Remote.String())
	warnings.Registry = p.Health
	warnings.Mute(health.UnknownVNI, p.starting)

	findings := users.findings
	users.findings = nil
	if saved := p.inherited[PathKey{PortKey: key.PortKey, Remote: key.Remote}]; saved != nil && path.Peer(saved.Peer) == kind {
		findings = saved
	}
	made.Path = path.New(path.Options{
		Local: key.Local, Remote: key.Remote, Scope: key.Scope, Peer: kind, PeerSource: key.Seen.From, Inherited: findings,
		Slots: p.slots, Limiter: p.limiter, Warnings: warnings, Log: p.Log.With("path", made.Label), LabelSent: p.System.LabelSent,
		Instance:      p.instance,
		DaemonTunnels: func() int { return int(p.tunnels.Load()) },
		Overrun:       func() uint64 { return port.sockets.Overflows() + port.sockets.Backlog() },
		CRCCounts: func() (c path.CRCCounts) {
			c.Sent, c.Intact, c.Damaged = made.Socket.CRCCounts()
			return c
		},
		// Both datapaths are steered from the path's goroutine, so a fallback never waits for the supervisor.
		Changed: func() {
			for _, user := range *made.users.Load() {
				user.PathChanged()
			}
			p.Changed()
		},
	}, cfg)
	made.Socket.Control = made.Path
	return made
}
