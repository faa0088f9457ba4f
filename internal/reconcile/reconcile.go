// Package reconcile decides what should exist: from the configured tunnels and a view of the host,
// the wanted ports, paths and device settings. It changes nothing, and has no socket or clock.
package reconcile

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path/echo"
	"github.com/udptund/udptund/internal/path/survey"
)

// Host is the part of an underlay.View that decides a plan.
type Host interface {
	Resolve(underlay.Query) (underlay.Route, error)
	Link(name string) (underlay.Link, bool)
	Addresses(link int) []netip.Prefix
	LinkAt(index int) (underlay.Link, bool)
}

// Input is what is configured, and what is known from running it.
type Input struct {
	Tunnels []Tunnel
	// Agree reports whether two of the Tunnels have the same settings for their path.
	Agree func(i, j int) bool
	// Refused holds the ports that cannot be opened, and why.
	Refused map[PortKey]error
}

// Tunnel is one tunnel on one pair of addresses. A tunnel with several is here once for each.
type Tunnel struct {
	Name string
	// Query leaves Current, Failing and Tunnels unset.
	Query underlay.Query
	// RemotePort is the peer's, if that is not the tunnel port.
	RemotePort uint16
	VNI        uint32
	// SourcePorts are needed besides the tunnel port.
	SourcePorts   []uint16
	Standard, TAP bool
	Bridge        string
	Addresses     []netip.Prefix
	ProbeAddress  netip.Addr
	HasRoutes     bool

	// Device is the index of its device, or 0.
	Device int
	// Blocked is why it can have no path on any host: it lacks its device, or its peer's address.
	Blocked error
	// Route is from the last plan, and Up says whether the tunnel works on it.
	Route underlay.Route
	Up    bool
}

// PortKey identifies a local address and UDP port.
type PortKey = system.PortKey

// PathKey identifies the way from a port to a peer.
type PathKey struct {
	PortKey
	Remote netip.AddrPort
}

// Plan is what should exist.
type Plan struct {
	// Tunnels has an entry for each of the Input's.
	Tunnels []Placement
	Paths   []Path
	// Ports maps each port to whether it is a tunnel port. The others are only sent from.
	Ports map[PortKey]bool
	// Links has the link that each local address is confined to, if any tunnel names one for it.
	Links map[netip.Addr]int
}

// Placement is where a tunnel stands on the host, and what its device needs.
type Placement struct {
	Wiring
	// Waiting says what is missing. A tunnel that lacks only its route keeps its path, so that
	// replacing a route does not interrupt it. So does one that lacks its local address, until it is down.
	Waiting string
	// Stale is as in underlay.Route.
	Stale bool
	// Refused is set if what is missing is a port, and says why.
	Refused error

	// Bridged says that the device is in a bridge, or should be.
	Bridged bool
	// OutOfBridge says that it is not in the one that it should be in.
	OutOfBridge bool
	// Link is the device as the host shows it, if it has anything to do with bridges or routes.
	Link underlay.Link
	// LacksAddress says that the device has lost one of its addresses.
	LacksAddress bool

	// via is the link that the route to the peer takes now, or 0.
	via int
}

// Wiring is the part of a Placement that paths and forwarding entries are made from.
type Wiring struct {
	// Route has no addresses while the tunnel cannot have a path.
	Route underlay.Route
	// OnPath says that one of the Plan's Paths carries the tunnel.
	OnPath bool
	// Looping says that its outer packets would never get out of our own devices.
	Looping bool
	// Blocked says that packets cannot leave now, for want of the address, the route or the carrier.
	Blocked bool
	// DeviceDown says that the device has been set down.
	DeviceDown bool
	// Echo is set for a tunnel with a ProbeAddress, apart from its identifier.
	Echo echo.Config
}

// Path is a wanted path.
type Path struct {
	Key  PathKey
	Peer survey.Peer
	// Tunnels holds indexes into the Input's, in order. The first gives the path's settings.
	Tunnels []int
}

// Make returns the plan for in on host.
func Make(host Host, in Input) Plan {
	plan := Plan{Tunnels: make([]Placement, 0, len(in.Tunnels)), Ports: map[PortKey]bool{}, Links: map[netip.Addr]int{}}
	devices := make(map[int]bool, len(in.Tunnels))
	for i := range in.Tunnels {
		devices[in.Tunnels[i].Device] = true
	}
	for _, t := range in.Tunnels {
		t.Query.Current, t.Query.Failing, t.Query.Tunnels = t.Route.Local, !t.Up, &devices
		plan.Tunnels = append(plan.Tunnels, place(host, &t, in.Refused))
	}
	plan.findLoops(in.Tunnels)
	plan.group(in)
	for _, at := range plan.Tunnels {
		if at.OnPath && at.Route.Bound != 0 {
			plan.Links[at.Route.Local] = at.Route.Bound
		}
	}
	return plan
}

func (t *Tunnel) pathKey(r underlay.Route) PathKey {
	return PathKey{PortKey{Local: netip.AddrPortFrom(r.Local, t.Query.Port), Scope: r.Scope, VRF: r.VRF}, netip.AddrPortFrom(r.Remote, cmp.Or(t.RemotePort, t.Query.Port))}
}

// group leaves out a tunnel that clashes with an earlier one. Validation cannot see
// that when names or chosen addresses make two paths one.
func (p *Plan) group(in Input) {
	type tunnelKey struct {
		PortKey
		remote netip.Addr // Data is admitted from any of its ports.
		vni    uint32
	}
	paths, owners := map[PathKey]int{}, map[tunnelKey]string{}
	for i := range in.Tunnels {
		t, at := &in.Tunnels[i], &p.Tunnels[i]
		if !at.Route.Local.IsValid() {
			continue
		}
		key := t.pathKey(at.Route)
		identity := tunnelKey{key.PortKey, at.Route.Remote, t.VNI}
		if owner := owners[identity]; owner != "" {
			at.Waiting = fmt.Sprintf("tunnel %s has the same addresses, port and VNI", owner)
			continue
		}
		if _, known := paths[key]; !known {
			paths[key], p.Ports[key.PortKey] = len(p.Paths), true
			p.Paths = append(p.Paths, Path{Key: key, Peer: survey.Silent})
			for _, port := range t.SourcePorts {
				p.Ports[key.At(port)] = false
			}
		}
		switch path := &p.Paths[paths[key]]; {
		case len(path.Tunnels) > 0 && !in.Agree(path.Tunnels[0], i):
			at.Waiting = fmt.Sprintf("tunnel %s has the same addresses and port, but other settings for the path", in.Tunnels[path.Tunnels[0]].Name)
		default:
			at.OnPath, owners[identity] = true, t.Name
			path.add(i, t)
		}
	}
}

func (p *Path) add(index int, t *Tunnel) {
	p.Tunnels = append(p.Tunnels, index)
	if !t.Standard {
		p.Peer = survey.Udptund
	} else if t.ProbeAddress.IsValid() {
		p.Peer = survey.Echoing
	}
}

// maxNesting is how many of our own tunnels an outer packet may pass through.
const maxNesting = 4

// findLoops follows each tunnel's route through our own devices. In a loop, each lap
// would add headers, and fragmentation would multiply the packets without end.
func (p *Plan) findLoops(tunnels []Tunnel) {
	byDevice := make(map[int]*Placement, len(tunnels))
	for i, t := range tunnels {
		if t.Device != 0 && byDevice[t.Device] == nil {
			byDevice[t.Device] = &p.Tunnels[i]
		}
	}
	for i := range p.Tunnels {
		carrier := &p.Tunnels[i]
		for depth := 0; carrier != nil && depth <= maxNesting; depth++ {
			carrier = byDevice[carrier.via]
		}
		p.Tunnels[i].Looping = carrier != nil
	}
}
