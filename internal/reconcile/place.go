package reconcile

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/udptund/udptund/internal/path/echo"
)

func place(host Host, t *Tunnel, refused map[PortKey]error) Placement {
	at, err := Placement{}, t.Blocked
	if err == nil {
		at = findRoute(host, t)
	}
	if at.Route.Local.IsValid() && t.ProbeAddress.IsValid() {
		at.Echo, err = echoSource(host, t)
	}
	if err != nil {
		at = Placement{Waiting: err.Error()}
	} else if err := refusal(t, t.pathKey(at.Route).PortKey, refused); err != nil {
		at = Placement{Waiting: err.Error(), Refused: err}
	}
	if t.Device != 0 {
		link, found := host.LinkAt(t.Device)
		if at.DeviceDown = found && !link.Up; t.TAP || t.HasRoutes {
			at.Link = link
		}
		at.Bridged = t.Bridge != "" || at.Link.InBridge()
		if t.Bridge != "" {
			bridge, found := host.Link(t.Bridge)
			at.OutOfBridge = !found || link.Master != bridge.Index
		}
		at.LacksAddress = slices.ContainsFunc(t.Addresses, func(p netip.Prefix) bool { return !slices.Contains(host.Addresses(t.Device), p) })
	}
	return at
}

func refusal(t *Tunnel, key PortKey, refused map[PortKey]error) error {
	err := refused[key]
	for _, port := range t.SourcePorts {
		err = cmp.Or(err, refused[key.At(port)])
	}
	return err
}

func findRoute(host Host, t *Tunnel) Placement {
	query := t.Query
	route, err := host.Resolve(query)
	var via int
	if err == nil {
		via = route.Link
	}
	if t.Device != 0 && via == t.Device {
		err = errors.New("the route to the peer leads into the tunnel itself")
		query.Failing = false
		route, _ = host.Resolve(query)
	}
	stale := route.Stale
	switch route.Stale = false; { // which calls for no rewiring
	case err == nil:
		return Placement{Wiring: Wiring{Route: route, Blocked: route.NoCarrier}, Stale: stale, via: via}
	case t.pathKey(route) == t.pathKey(t.Route):
		// The addresses are the same, so the path stays, with the MTU of the link that it had.
		return Placement{Wiring: Wiring{Route: t.Route, Blocked: true}, Waiting: err.Error(), Stale: stale, via: via}
	}
	return Placement{Waiting: err.Error(), via: via}
}

// echoSource picks the inner address and MAC that echo requests come from: the device's, or its bridge's.
func echoSource(host Host, t *Tunnel) (echo.Config, error) {
	cfg := echo.Config{TAP: t.TAP, Target: t.ProbeAddress}
	prefixes, owner := t.Addresses, cmp.Or(t.Bridge, t.Name)
	if link, found := host.Link(owner); found {
		cfg.MAC = link.MAC
		prefixes = slices.Concat(host.Addresses(link.Index), prefixes)
	}
	at := slices.IndexFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(cfg.Target) })
	if at < 0 {
		at = slices.IndexFunc(prefixes, func(p netip.Prefix) bool {
			return p.Addr().Is4() == cfg.Target.Is4() && !p.Addr().IsLinkLocalUnicast()
		})
	}
	if at < 0 {
		return cfg, fmt.Errorf("%s has no address from which to reach probe_address %s", owner, cfg.Target)
	}
	cfg.Source = prefixes[at].Addr()
	return cfg, nil
}
