package pool

import (
	"net/netip"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/record"
)

// PathKey identifies the way from a port to a peer.
type PathKey struct {
	system.PortKey
	Remote netip.AddrPort
}

// User is a tunnel, as its paths know it.
type User interface {
	Name() string
	// Rank is its place in the configuration. Of two that clash on a path, the earlier gets it.
	Rank() int
	// Paths returns all that it is on.
	Paths() []*Path
	// PathChanged is called on a path's goroutine after each new State. It must not wait for slow work.
	PathChanged()
}

// Want is what a tunnel asks of a path. It is compared with ==.
type Want struct {
	Settings Settings
	// Seen are the two addresses as the peer sees them. The keys are bound to those.
	Seen   message.Addresses
	Tunnel path.Tunnel
	// Socket takes the tunnel's packets from this path.
	Socket *socket.Tunnel
	// Link is the one to send by, or 0 for any.
	Link, LinkMTU int
	// These are as in path.Config, for this tunnel alone.
	CRCAll, Closing, Looping bool
}

// Member is one tunnel's reference to one path.
type Member struct {
	Key PathKey

	pool  *Pool
	user  User
	users *pathUsers
	want  Want
	// clash says why the path does not carry the tunnel, if so.
	clash    string
	admitted bool
	inKernel bool
}

// Join refers to a path, whose ports OpenPorts has opened. Follow it with Set.
// If the path is new, and no predecessor knew it, it starts from findings, which may be nil.
func (p *Pool) Join(user User, key PathKey, findings *record.Path) *Member {
	users := p.paths[key]
	if users == nil {
		users = &pathUsers{key: key, port: p.ports[key.PortKey], members: set[*Member]{}, findings: findings}
		p.paths[key] = users
	}
	m := &Member{Key: key, pool: p, user: user, users: users}
	users.members[m] = true
	return m
}

// Set says what the tunnel wants from the next Settle on. It costs nothing if that has not changed.
func (m *Member) Set(want Want) {
	if want == m.want {
		return
	}
	m.pool.changeLink(m.users.port.address, m.want.Link, want.Link)
	m.want = want
	m.pool.changedPaths[m.users] = true
}

// Leave undoes Join.
func (m *Member) Leave() {
	m.SetInKernel(false)
	m.Set(Want{})
	m.admitted = false
	delete(m.users.members, m)
}

// Path returns the path and how it is sent on, as of the last Settle, or nil if it does not carry the tunnel.
func (m *Member) Path() (*Path, *Wiring) {
	if !m.admitted {
		return nil, nil
	}
	return m.users.path, m.users.wiring
}

// Clash says which other tunnel keeps this one off the path, if any does.
func (m *Member) Clash() string { return m.clash }

// OtherPathsChanged says that the tunnel has joined or left another path. It comes before Publish.
func (m *Member) OtherPathsChanged() { m.pool.pathsToWake[m.users] = true }

// SetInKernel says whether the kernel path takes the tunnel's checksummed data. The port then has UDP GRO off:
// that runs first, and only a socket can part the datagrams that it has joined.
func (m *Member) SetInKernel(inKernel bool) {
	if inKernel == m.inKernel {
		return
	}
	m.inKernel = inKernel
	port := m.users.port
	if inKernel {
		port.inKernel++
	} else {
		port.inKernel--
	}
	port.sockets.SuspendGRO(port.inKernel > 0)
}
