package pool

import (
	"net/netip"
	"slices"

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
	// Seen are the two addresses as the peer sees them, which a NAT may have changed. The keys are bound to those.
	Seen message.Addresses
}

// sharedKey is a PathKey, and which of the peers that have it. A NAT may give a dead peer's port to another, with a key of its own.
type sharedKey struct {
	PathKey
	tenant int
}

// User is a tunnel, as its paths know it.
type User interface {
	Name() string
	// Rank is its place in the configuration. Of two that clash on a path, the earlier gets it.
	Rank() int
	// Paths returns all that it is on.
	Paths() []*Path
	// Trials returns those of them that try other sources for one.
	Trials(*Path) []*Path
	// PathChanged is called on a path's goroutine after each new State. It must not wait for slow work.
	PathChanged()
}

// Want is what a tunnel asks of a path. It is compared with ==.
type Want struct {
	Settings Settings
	Tunnel   path.Tunnel
	// Socket takes the tunnel's packets from this path.
	Socket *socket.Tunnel
	// Link is the one to send by, or 0 for any.
	Link, LinkMTU int
	// These are as in path.Config, for this tunnel alone.
	CRCAll, Closing, Looping, Trial bool
	NarrowestMTU                    int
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

// Learned is what is known of a path that a roaming peer has proven.
type Learned struct {
	Secrets Secrets
	// Findings, if set, are what the path starts from if it is new, and no predecessor knew it.
	Findings *record.Path
}

// Join refers to a path, whose ports OpenPorts has opened. learned is nil for one that is configured. Follow it with Set.
func (p *Pool) Join(user User, key PathKey, learned *Learned) *Member {
	shared := sharedKey{PathKey: key}
	for learned != nil && p.paths[shared].hasOtherSecrets(learned.Secrets) {
		shared.tenant++
	}
	users := p.paths[shared]
	if users == nil {
		users = &pathUsers{key: shared, port: p.ports[key.PortKey], members: set[*Member]{}}
		p.paths[shared] = users
		if learned != nil {
			users.findings = learned.Findings
		}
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

// hasOtherSecrets reports whether a path is that of a peer which shares none of some secrets. u may be nil.
func (u *pathUsers) hasOtherSecrets(secrets Secrets) bool {
	if u == nil {
		return false
	}
	for m := range u.members {
		theirs := m.want.Settings.Secrets
		return !slices.ContainsFunc(secrets[:], func(s string) bool { return s != "" && slices.Contains(theirs[:], s) })
	}
	return false
}
