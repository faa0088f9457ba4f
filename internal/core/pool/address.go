package pool

import (
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// autoPortCount includes the tunnel port.
	autoPortCount = 16
	// Each port takes six descriptors, so only this many local addresses get automatic ones.
	maxAutoAddresses = 32
)

// address is a local address, and what its ports and paths share. It lasts while it has a port.
type address struct {
	// key has port 0.
	key   system.PortKey
	ports set[*Port]
	// autoPorts are the source ports that its paths share.
	autoPorts []*Port
	// fresh is the latest of FreshPort, which was for freshRound.
	fresh      *Port
	freshRound int64
	// link is the one that it must send by, or 0. linkUsers counts those who name each.
	link      int
	linkUsers map[int]int
}

func (p *Pool) addressOf(key system.PortKey) *address {
	key = key.At(0)
	if p.addresses[key] == nil {
		p.addresses[key] = &address{key: key, ports: set[*Port]{}, linkUsers: map[int]int{}}
	}
	return p.addresses[key]
}

// changeLink notes that a user of an address names another link for it. Either may be 0, for none.
func (p *Pool) changeLink(a *address, from, to int) {
	if from == to {
		return
	}
	if from != 0 {
		a.linkUsers[from]--
	}
	if to != 0 {
		a.linkUsers[to]++
	}
	p.changedAddresses[a] = true
}

// settleLink keeps an address's link while anyone names it, and otherwise takes another that someone does.
func (p *Pool) settleLink(a *address) {
	if a.linkUsers[a.link] > 0 {
		return
	}
	next := 0
	for link, users := range a.linkUsers {
		if users == 0 {
			delete(a.linkUsers, link)
		} else {
			next = max(next, link)
		}
	}
	if next == a.link {
		return
	}
	a.link = next
	for port := range a.ports {
		p.unserved[port] = true
		for users := range port.paths {
			p.changedPaths[users] = true
		}
	}
}

// openAutoPorts gives an address its automatic source ports, unless it has them.
// The kernel picks the numbers. A path does as well without a port that cannot be had.
func (p *Pool) openAutoPorts(tunnelPort *Port) {
	a := tunnelPort.address
	if len(a.autoPorts) > 0 || p.autoAddresses == maxAutoAddresses {
		return
	}
	for range autoPortCount - 1 {
		sockets, err := p.System.OpenPort(a.key, false)
		if err != nil {
			p.Log.Debug("cannot open a source port", "local", a.key.Local.Addr().String(), "cause", err)
			return
		}
		p.makeAutomatic(p.addPort(a.key.At(sockets.Local().Port()), tunnelPort.zone, sockets))
	}
}

func (p *Pool) makeAutomatic(port *Port) {
	a := port.address
	if len(a.autoPorts) == 0 {
		p.autoAddresses++
	}
	a.autoPorts = append(a.autoPorts, port)
	port.update(func(s *PortSnapshot) { s.Automatic = len(a.autoPorts) })
}

// sourcePorts returns the ports that a path from a tunnel port may send from. One on trial has no data to spread.
func (p *Pool) sourcePorts(tunnelPort *Port, s *Settings, trial bool) probing.Ports {
	if numbers := p.openSourcePorts(tunnelPort, s.SourcePorts); len(numbers) > 0 {
		return probing.Ports{Numbers: numbers}
	}
	ports := probing.Ports{Numbers: []uint16{tunnelPort.Key.Local.Port()}, Prove: !s.Standard && !s.FixedSourcePort}
	if ports.Prove && !trial {
		p.openAutoPorts(tunnelPort)
		for _, port := range tunnelPort.address.autoPorts {
			ports.Numbers = append(ports.Numbers, port.Key.Local.Port())
		}
	}
	return ports
}

// openSourcePorts returns those of a range that are open, or can be. OpenPorts has seen to
// them all, unless the tunnel that wants them has been waiting for another to leave the path.
func (p *Pool) openSourcePorts(tunnelPort *Port, r PortRange) (open []uint16) {
	for _, number := range r.numbers() {
		if err := p.openPort(tunnelPort.Key.At(number), tunnelPort.zone, false); err == nil {
			open = append(open, number)
		}
	}
	return open
}

// FreshPort returns the number of a port on an address that the kernel has picked, so that a NAT has no mapping for it yet.
// All who ask in one round get the same. It is closed at the end of the pass if it gets no user.
func (p *Pool) FreshPort(view system.View, key system.PortKey, round int64) (uint16, error) {
	key = key.At(0)
	if a := p.addresses[key]; a != nil && a.fresh != nil && a.freshRound == round && a.ports[a.fresh] {
		return a.fresh.Key.Local.Port(), nil
	}
	sockets, err := p.System.OpenPort(key, true)
	if err != nil {
		return 0, err
	}
	port := p.addPort(key.At(sockets.Local().Port()), zoneOf(view, key), sockets)
	port.address.fresh = port
	port.address.freshRound = round
	return port.Key.Local.Port(), nil
}

// CanConfine reports whether an address can be made to send by a link without diverting any path but a trial.
func (p *Pool) CanConfine(key system.PortKey, link int) bool {
	a := p.addresses[key.At(0)]
	if a == nil {
		return true
	}
	for port := range a.ports {
		for users := range port.paths {
			if !users.trial && a.link != link {
				return false
			}
		}
		if len(port.listeners) > 0 && a.link != link {
			return false
		}
	}
	return true
}
