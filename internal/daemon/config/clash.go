package config

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/udptund/udptund/tunnel"
)

// clashFinder finds tunnels that claim the same inner addresses. That is valid, since devices may be put
// in different VRFs or namespaces, but is more often a line that was copied and not changed.
type clashFinder struct {
	specs  []tunnel.Spec
	tables []*table
	// These give the first tunnel that has each address, subnet and route.
	addresses       map[netip.Addr]int
	subnets, routes map[netip.Prefix]int
	// lengths has those of all subnets, longest first.
	lengths  []int
	warnings []string
}

// clashes returns a warning for each clash in a valid file.
func clashes(specs []tunnel.Spec, tables []*table) []string {
	c := clashFinder{
		specs: specs, tables: tables,
		addresses: map[netip.Addr]int{}, subnets: map[netip.Prefix]int{}, routes: map[netip.Prefix]int{},
	}
	c.index()
	for i, s := range specs {
		for _, prefix := range s.Addresses {
			c.checkAddress(i, prefix)
		}
		for _, prefix := range s.Routes {
			if other := c.routes[prefix]; other != i && !prefix.Addr().IsLinkLocalUnicast() {
				c.warn(i, "routes", prefix, "which is also routed through", other)
			}
		}
	}
	return c.warnings
}

func (c *clashFinder) index() {
	lengths := map[int]bool{}
	for i, s := range slices.Backward(c.specs) {
		for _, prefix := range s.Addresses {
			c.addresses[prefix.Addr()] = i
			c.subnets[prefix.Masked()] = i
			lengths[prefix.Bits()] = true
		}
		for _, prefix := range s.Routes {
			c.routes[prefix] = i
		}
	}
	c.lengths = slices.Sorted(maps.Keys(lengths))
	slices.Reverse(c.lengths)
}

func (c *clashFinder) checkAddress(i int, prefix netip.Prefix) {
	if prefix.Addr().IsLinkLocalUnicast() {
		return
	}
	if other := c.addresses[prefix.Addr()]; other != i {
		c.warn(i, "addresses", prefix, "which is also an address of", other)
		return
	}
	for _, bits := range c.lengths {
		subnet := netip.PrefixFrom(prefix.Addr(), bits).Masked()
		if other, taken := c.subnets[subnet]; taken && other != i && bits <= prefix.Bits() {
			c.warn(i, "addresses", prefix, fmt.Sprintf("which overlaps the subnet %v of", subnet), other)
			return
		}
	}
}

func (c *clashFinder) warn(i int, key string, prefix netip.Prefix, relation string, other int) {
	switch {
	case len(c.warnings) > maxFaults:
	case len(c.warnings) == maxFaults:
		c.warnings = append(c.warnings, fmt.Sprintf("stopped after %d clashes", maxFaults))
	default:
		t := c.tables[i]
		message := fmt.Sprintf("%s holds %v, %s tunnel %q (%v)", key, prefix, relation, c.specs[other].Name, c.tables[other].settings[key].at)
		c.warnings = append(c.warnings, fault{t.settings[key].at, t, message}.String())
	}
}
