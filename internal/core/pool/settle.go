package pool

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/packet"
	"github.com/udptund/udptund/internal/wire/record"
)

// pathUsers is the tunnels that want one path, and the path that they get.
type pathUsers struct {
	key     sharedKey
	port    *Port
	members set[*Member]
	// findings are as given to Join, until they are used.
	findings *record.Path

	// The rest is as of the last Settle. admitted is in the order of the configuration, and its first gives the settings.
	admitted []*Member
	settings Settings
	// trial says that every member only tries the path.
	trial  bool
	path   *Path
	wiring *Wiring
}

// settle brings one path into line with its members. A path that is still wanted keeps what it knows.
func (p *Pool) settle(users *pathUsers) (concerned []User) {
	before := *users
	concerned = users.admit()
	if len(users.admitted) == 0 {
		users.closePath()
		p.movePorts(users, before.wiring, nil)
		delete(p.paths, users.key)
		return nil
	}

	users.settings = users.admitted[0].want.Settings
	users.trial = !slices.ContainsFunc(users.admitted, func(m *Member) bool { return !m.want.Trial })
	users.wiring = p.wire(users, &before)
	p.movePorts(users, before.wiring, users.wiring)
	p.configure(users)
	p.pathsToWake[users] = true
	p.Changed()

	if users.path != before.path || users.wiring != before.wiring {
		return *users.path.users.Load()
	}
	return concerned
}

// admit leaves out a member that clashes with an earlier one. Validation cannot see that
// when names or chosen addresses make two paths one. It returns the users whose lot has changed.
func (u *pathUsers) admit() (changed []User) {
	byRank := func(a, b *Member) int { return cmp.Compare(a.user.Rank(), b.user.Rank()) }
	owners := make(map[uint32]User, len(u.members))
	u.admitted = make([]*Member, 0, len(u.members))
	for _, m := range slices.SortedFunc(maps.Keys(u.members), byRank) {
		clash := ""
		if owner := owners[m.want.Tunnel.VNI]; owner != nil {
			clash = SameIdentity(owner.Name())
		} else if len(u.admitted) > 0 && u.admitted[0].want.Settings != m.want.Settings {
			clash = fmt.Sprintf("tunnel %s has the same addresses and port, but other settings for the path", u.admitted[0].user.Name())
		}
		admitted := clash == ""
		if admitted != m.admitted || clash != m.clash {
			changed = append(changed, m.user)
		}
		m.clash = clash
		m.admitted = admitted
		if admitted {
			owners[m.want.Tunnel.VNI] = m.user
			u.admitted = append(u.admitted, m)
		}
	}
	return changed
}

// SameIdentity says that the named tunnel's packets could not be told from those of another.
func SameIdentity(name string) string {
	return fmt.Sprintf("tunnel %s has the same addresses, port and VNI", name)
}

// wire returns the path's Wiring, which is the one that it had before unless something in it has changed.
func (p *Pool) wire(users, before *pathUsers) *Wiring {
	s := &users.settings
	old := before.wiring
	w := &Wiring{SourcePorts: p.sourcePorts(users.port, s, users.trial), Link: users.port.address.link}
	sameSettings := old != nil && *s == before.settings
	if sameSettings && old.Link == w.Link && slices.Equal(old.SourcePorts.Numbers, w.SourcePorts.Numbers) {
		return old
	}
	p.Log.Debug("wiring a path afresh", "local", users.key.Local.String(), "remote", users.key.Remote.String())
	w.Keys = message.NewKeys(s.Secrets.List(), users.key.Seen.To, users.key.Seen.From, s.Port)
	w.Label = p.labelPolicy(users)
	w.Ports = []*Port{users.port}
	for _, number := range w.SourcePorts.Numbers {
		if number != users.key.Local.Port() {
			w.Ports = append(w.Ports, p.ports[users.key.At(number)])
		}
	}
	w.Sockets = make(udpport.Group, len(w.Ports))
	for _, port := range w.Ports {
		w.numbers = append(w.numbers, port.Key.Local.Port())
		w.Sockets[port.Key.Local.Port()] = port.Socket.Sockets
	}
	return w
}

func (p *Pool) labelPolicy(users *pathUsers) flowlabel.Policy {
	policy := flowlabel.Policy{Mode: users.settings.LabelMode}
	if users.settings.KernelLabel {
		var err error
		policy.Label, err = users.port.sockets.KernelLabel()
		if err != nil {
			p.Log.Warn("the kernel gives no flow label; sending none", "tunnel", users.admitted[0].user.Name(), "cause", err)
		}
	}
	return policy
}

// movePorts has a path let go of the ports of one Wiring, and refer to those of another. Either may be nil.
func (p *Pool) movePorts(users *pathUsers, from, to *Wiring) {
	p.changedPorts[users.port] = true // Its table has the VNIs.
	if from == to {
		return
	}
	if from != nil {
		for _, port := range from.Ports {
			delete(port.paths, users)
			p.changedPorts[port] = true
		}
	}
	if to != nil {
		for _, port := range to.Ports {
			port.paths[users] = true
			p.changedPorts[port] = true
		}
	}
}

// configure makes the path, or gives it its new Config. One to another kind of peer starts afresh.
func (p *Pool) configure(users *pathUsers) {
	kind := users.peerKind()
	if users.path != nil && users.path.Peer != kind {
		users.closePath()
		p.movePorts(users, nil, users.wiring) // Their tables have the old one.
	}
	if users.path == nil {
		users.path = p.newPath(users, kind, users.config())
	} else {
		users.path.Configure(users.config())
	}
	list := make([]User, len(users.admitted))
	for i, m := range users.admitted {
		list[i] = m.user
	}
	users.path.users.Store(&list)
	users.path.Warnings.SetInterval(users.settings.Interval)
	users.path.Warnings.Clear(time.Now(), health.UnknownVNI) // The VNI that the peer sends may be among the new ones.
	if echo, _ := users.path.Echo(); echo.Identifier != users.wiring.EchoID {
		wiring := *users.wiring
		wiring.EchoID = echo.Identifier
		users.wiring = &wiring
	}
}

func (u *pathUsers) closePath() {
	if u.path != nil {
		u.path.Close()
		u.path.Warnings.Close(time.Now())
		u.path = nil
	}
}

func (u *pathUsers) peerKind() path.Peer {
	switch {
	case !u.settings.Standard:
		return path.PeerUdptund
	case slices.ContainsFunc(u.admitted, func(m *Member) bool { return m.want.Tunnel.Echo.Target.IsValid() }):
		return path.PeerEchoes
	}
	return path.PeerSilent
}

func (u *pathUsers) config() path.Config {
	s := &u.settings
	first := &u.admitted[0].want
	cfg := path.Config{
		Transport: u.wiring, SourcePorts: u.wiring.SourcePorts, Label: u.wiring.Label, Keys: u.wiring.Keys,
		Format: s.Format, Mark: s.Mark, QoS: packet.QoS{FixedDSCP: s.FixedDSCP, DSCP: s.DSCP},
		Roams: s.Roaming, Interval: s.Interval, DisableReroute: s.DisableReroute,
		SendZero: s.SendZero, ReceiveZero: s.ReceiveZero, ForceZero: s.ForceZero,
		LinkMTU: first.LinkMTU, Looping: first.Looping, Trial: u.trial, TunnelPort: s.Port,
		CRCAll: true, Closing: true, // unless some tunnel differs
		Tunnels: make([]path.Tunnel, len(u.admitted)),
	}
	for i, m := range u.admitted {
		cfg.CRCAll = cfg.CRCAll && m.want.CRCAll
		cfg.Closing = cfg.Closing && m.want.Closing
		if mtu := m.want.NarrowestMTU; mtu != 0 {
			cfg.NarrowestMTU = min(mtu, cmp.Or(cfg.NarrowestMTU, mtu))
		}
		cfg.Tunnels[i] = m.want.Tunnel
	}
	return cfg
}

// publish tells the socket path where the path's packets go, and the path which others its tunnels have.
func (u *pathUsers) publish() {
	if u.path == nil {
		return
	}
	byVNI := make(map[uint32]*socket.Tunnel, len(u.admitted))
	var others, trials []*path.Path
	for _, m := range u.admitted {
		byVNI[m.want.Tunnel.VNI] = m.want.Socket
		others = u.appendOthers(others, m.user.Paths())
		trials = u.appendOthers(trials, m.user.Trials(u.path))
	}
	u.path.Socket.SetTunnels(byVNI, u.admitted[0].want.Socket)
	u.path.SetOthers(others, trials)
}

func (u *pathUsers) appendOthers(list []*path.Path, more []*Path) []*path.Path {
	for _, other := range more {
		if other != u.path && !slices.Contains(list, other.Path) {
			list = append(list, other.Path)
		}
	}
	return list
}

// admitsByAddress reports whether a packet from the peer's address is the path's, whatever its VNI.
// Behind a NAT, it may be from another peer.
func (u *pathUsers) admitsByAddress() bool {
	translated := u.key.Seen.From != u.key.Remote.Addr() || u.key.Remote.Port() != u.settings.Port
	return !u.settings.Roaming || !translated
}
