package tunnel

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The bounds of overlays.
const (
	specMaxOverlays     = 64
	specMaxOverlayName  = 64
	specMaxPeerPrefixes = 1024
)

// overlayCheck judges one overlay of a validator's Config.
type overlayCheck struct {
	*validator
	number int
	spec   OverlaySpec
}

func (v *validator) checkOverlays() {
	for i, spec := range v.cfg.Overlays {
		c := overlayCheck{v, i, spec}
		if i == specMaxOverlays {
			c.reject("name", "is one overlay too many; keep at most %d, since one covers every device on its port", specMaxOverlays)
			return
		}
		c.checkName()
		c.checkPort()
		c.checkPeers()
		if problem := descriptionProblem(spec.Description); problem != "" {
			c.reject("description", "%s", problem)
		}
		if spec.Encap != "" && spec.Encap != EncapGeneve && spec.Encap != EncapVXLAN {
			c.reject("encap", `is not known; use "geneve" or "vxlan"`)
		}
		if spec.MaxPeers < 0 || spec.MaxPeers > maxOverlayPeers {
			c.reject("max_peers", "is out of range; use 1 to %d", maxOverlayPeers)
		}
	}
}

func (c overlayCheck) reject(key, format string, args ...any) {
	c.errs = append(c.errs, &ConfigError{
		Tunnel: -1, Overlay: c.number, Key: key, Problem: fmt.Sprintf(format, args...), name: c.spec.Name, ofOverlay: true,
	})
}

// earlier returns the index of the first overlay before this one that matches, or -1.
func (c overlayCheck) earlier(matches func(OverlaySpec) bool) int {
	return slices.IndexFunc(c.cfg.Overlays[:c.number], matches)
}

// isPlainText reports whether a terminal would show all of s, on one line.
func isPlainText(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) })
}

func (c overlayCheck) checkName() {
	name := c.spec.Name
	_, isTunnel := c.names[name]
	other := c.earlier(func(o OverlaySpec) bool { return o.Name == name })
	switch {
	case name == "":
		c.reject("name", `is empty; give a name, such as "fabric"`)
	case len(name) > specMaxOverlayName:
		c.reject("name", "is too long; use at most %d bytes", specMaxOverlayName)
	case !isPlainText(name) || strings.Contains(name, " "):
		c.reject("name", "is not one plain word; leave out spaces and control characters")
	case isTunnel:
		c.reject("name", "is taken by a tunnel; give the overlay a name of its own")
	case other >= 0:
		c.reject("name", "is taken by overlay number %d; give each overlay a name of its own", other+1)
	}
}

func (c overlayCheck) checkPort() {
	port := c.spec.Port
	tunnel, isTunnels := c.ports[port]
	sender := slices.IndexFunc(c.cfg.Tunnels, func(s Spec) bool { return listed([]PortRange{s.SourcePorts}, port) })
	other := c.earlier(func(o OverlaySpec) bool { return o.Port == port })
	switch {
	case port == 0:
		c.reject("port", "is out of range; use 1 to 65535")
	case isTunnels:
		c.reject("port", "is the port of tunnel %q; an overlay's port belongs to the kernel's devices, so move the tunnel to another",
			c.cfg.Tunnels[tunnel].Name)
	case sender >= 0:
		c.reject("port", "is among the source_ports of tunnel %q; give the tunnel another range", c.cfg.Tunnels[sender].Name)
	case other >= 0:
		c.reject("port", "is taken by overlay %q, which covers every device on it; list all the peers there", c.cfg.Overlays[other].Name)
	}
}

func (c overlayCheck) checkPeers() {
	peers := c.spec.Peers
	switch {
	case len(peers) == 0:
		c.reject("peers", `is empty, which would drop every packet; list the other ends, such as ["2001:db8:100::/48"]`)
	case len(peers) > specMaxPeerPrefixes:
		c.reject("peers", "has %d items; keep at most %d, by using wider prefixes", len(peers), specMaxPeerPrefixes)
	default:
		for _, prefix := range peers {
			if problem := peerPrefixProblem(prefix); problem != "" {
				c.reject("peers", "holds %v, which %s", prefix, problem)
			}
		}
	}
}

func peerPrefixProblem(prefix netip.Prefix) string {
	switch addr := prefix.Addr(); {
	case !prefix.IsValid():
		return `is no prefix; write it like "2001:db8:100::/48"`
	case addr.Is4():
		return "is IPv4; an overlay's outer addresses must be IPv6"
	case addr.Is4In6():
		return "is IPv4 in IPv6 notation; an overlay's outer addresses must be IPv6"
	case addr.IsMulticast():
		return "is multicast; give the unicast addresses of the other ends"
	case addr.IsLinkLocalUnicast():
		return "is link-local; an overlay needs global or unique local addresses"
	case addr.IsUnspecified() && prefix.IsSingleIP():
		return `is the unspecified address; to admit every address, write "::/0"`
	case prefix != prefix.Masked():
		return fmt.Sprintf("has host bits set; write %v, or the address alone", prefix.Masked())
	}
	return ""
}
