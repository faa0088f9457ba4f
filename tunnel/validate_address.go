package tunnel

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/underlay"
)

// hostNamePattern wants a last label that is not all digits, so that a mistyped
// IPv4 address is never sent to the resolver.
var hostNamePattern = regexp.MustCompile(`^(\w[\w-]{0,62}\.)*(\d+-*[A-Za-z]|[A-Za-z_])[\w-]{0,62}\.?$`)

// deviceNameProblem applies the kernel's dev_valid_name. It also refuses '%', which the
// kernel would replace with a number, and anything that a terminal would not show.
func deviceNameProblem(name string) string {
	unfit := func(r rune) bool {
		return r == utf8.RuneError || !unicode.IsPrint(r) || strings.ContainsRune(" /:%", r)
	}
	switch {
	case name == "":
		return `is empty; give a device name, such as "tun0"`
	case len(name) >= unix.IFNAMSIZ:
		return "is too long; a device name has at most 15 bytes"
	case slices.Contains([]string{".", "..", "all", "default"}, name):
		return "is reserved by the kernel; choose another name"
	case strings.ContainsFunc(name, unfit):
		return "cannot name a device; leave out spaces, control characters, '/', ':' and '%'"
	case strings.IndexByte(name, 0xA0) >= 0:
		return "holds a letter that the kernel takes for a space (byte 0xA0); choose another name"
	}
	return ""
}

func outerAddressProblem(addr netip.Addr) string {
	switch {
	case addr.Is4():
		return "is IPv4; the outer address must be IPv6"
	case addr.Is4In6():
		return "is IPv4 in IPv6 notation; the outer address must be IPv6"
	case addr.IsMulticast():
		return "is multicast; give the unicast address of one host"
	case addr.WithZone("").IsUnspecified():
		return "is the unspecified address; give the address of one host"
	case addr.IsLinkLocalUnicast() && addr.Zone() == "":
		return `is link-local and names no link; add the interface, as in "` + addr.String() + `%eth0"`
	case !addr.IsLinkLocalUnicast() && addr.Zone() != "":
		return `is not link-local; remove the "%" and the interface`
	case addr.Zone() != "" && deviceNameProblem(addr.Zone()) != "":
		return "names an interface that " + deviceNameProblem(addr.Zone())
	}
	return ""
}

// remoteProblem also returns the address, which is unset for a host name.
func remoteProblem(remote string) (netip.Addr, string) {
	remote, _ = underlay.SplitRemote(remote)
	if addr, err := netip.ParseAddr(remote); err == nil {
		return addr, outerAddressProblem(addr)
	}
	_, notPrefix := netip.ParsePrefix(remote)
	switch {
	case remote == "":
		return netip.Addr{}, "is empty; give the peer's IPv6 address or host name"
	case strings.HasPrefix(remote, "["):
		return netip.Addr{}, `has no valid port after its address; write it like "[2001:db8::1]:16081", or give the address alone, with no brackets`
	case notPrefix == nil:
		return netip.Addr{}, "includes a prefix length; give the address alone"
	case len(remote) > 254 || !hostNamePattern.MatchString(remote):
		return netip.Addr{}, `is neither an IPv6 address nor a host name; write it like "2001:db8::1" or "gw.example.net"`
	}
	return netip.Addr{}, ""
}

func (v *validator) checkOuterAddresses(s Spec) {
	localTwice := s.Local.IsValid() && len(s.Locals) > 0
	remoteTwice := s.Remote != "" && len(s.Remotes) > 0
	if localTwice || remoteTwice {
		v.reject("remote", "or local is given both as one value and as a list; keep one of the two")
		return
	}
	remotesFit := v.checkList(s, "remote", s.remotes(), canonicalRemote, func(remote string) string {
		if remote == "" && s.Roaming && len(s.Remotes) == 0 {
			return "" // A roaming peer needs no configured address.
		}
		_, problem := remoteProblem(remote)
		return problem
	})
	if !s.Local.IsValid() && len(s.Locals) == 0 {
		return
	}
	v.checkList(s, "local", s.locals(), canonicalLocal, func(local string) string {
		problem := v.localProblem(local)
		for _, remote := range s.remotes() {
			if problem == "" && remotesFit {
				problem = pairProblem(local, remote)
			}
		}
		return problem
	})
}

// checkList reports whether the items of local or remote are fit for use.
func (v *validator) checkList(s Spec, key string, items []string, canonical, problemOf func(string) string) bool {
	before := len(v.errs)
	seen := map[string]bool{}
	switch {
	case len(items) > specMaxAddresses:
		v.reject(key, "has %d items; keep at most %d", len(items), specMaxAddresses)
	case len(items) > 1 && s.Peer == PeerStandard:
		v.reject(key, "is a list, which needs a udptund peer; give one value")
	}
	for _, item := range items {
		problem := problemOf(item)
		if strings.ContainsAny(item, ",;") { // Linux allows these in a link's name, but nobody means that.
			problem = `has several items in one string; write a list, with each item in its own quotes: ["…", "…"]`
		}
		switch {
		case problem != "" && len(items) == 1:
			v.reject(key, "%s", problem)
		case problem != "":
			v.reject(key, "holds %q, which %s", item, problem)
		case seen[canonical(item)]:
			v.reject(key, "holds %q twice; remove one", item)
		}
		seen[canonical(item)] = true
	}
	return len(v.errs) == before
}

func (v *validator) localProblem(local string) string {
	addr, err := netip.ParseAddr(local)
	_, isTunnel := v.names[local]
	switch {
	case addr.IsUnspecified():
		return "is the unspecified address; leave it out to use an address on the route to remote"
	case err == nil:
		return outerAddressProblem(addr)
	case strings.ContainsAny(local, ":/") || strings.Trim(local, "0123456789.") == "":
		return `is not an IP address or a link's name; give one with no port or prefix length, such as "2001:db8::1" or "wan0"`
	case deviceNameProblem(local) != "":
		return "names a link that " + deviceNameProblem(local)
	case isTunnel:
		return "is a tunnel; name an uplink"
	}
	return ""
}

func pairProblem(localItem, remoteItem string) string {
	local, _ := netip.ParseAddr(localItem)
	remote := remoteAddress(remoteItem)
	switch {
	case !local.IsValid() && remote.Zone() != "" && remote.Zone() != localItem:
		return "is another link than remote's; name the same interface in both"
	case !local.IsValid():
	case local.IsLinkLocalUnicast() != remote.IsLinkLocalUnicast(), remote.IsValid() && local.IsLoopback() != remote.IsLoopback():
		return "has another scope than remote; use two global addresses, or two link-local ones"
	case local.Zone() != remote.Zone():
		return "is on another link than remote; name the same interface in both"
	case local == remote && !remote.IsLoopback():
		return "is the same as remote; local is this host's address, and remote the peer's"
	}
	return ""
}

// remoteAddress returns the address in an item of remote, or the zero Addr if that is a host name.
func remoteAddress(remote string) netip.Addr {
	host, _ := underlay.SplitRemote(remote)
	addr, _ := netip.ParseAddr(host)
	return addr
}

// remoteWhere returns the first of the peer's configured addresses that matches, or the zero Addr.
func (s *Spec) remoteWhere(matches func(netip.Addr) bool) netip.Addr {
	for _, remote := range s.remotes() {
		if addr := remoteAddress(remote); addr.IsValid() && matches(addr) {
			return addr
		}
	}
	return netip.Addr{}
}

func isInnerUnicast(addr netip.Addr) bool {
	return !addr.Is4In6() && (addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast())
}

func (v *validator) checkInnerAddresses(s Spec) {
	own := make(map[netip.Addr]bool, len(s.Addresses))
	hasProbeFamily := false
	for _, prefix := range s.Addresses {
		switch addr := prefix.Addr(); {
		case !prefix.IsValid() || !isInnerUnicast(addr):
			v.reject("addresses", `holds %v, which a device cannot have; give unicast addresses, such as "10.77.0.1/24"`, prefix)
		case own[addr]:
			v.reject("addresses", "holds %v twice; remove one", addr)
		case s.remoteWhere(func(remote netip.Addr) bool { return remote == addr }).IsValid():
			v.reject("addresses", "holds %v, the peer's outer address; give the tunnel addresses of its own", addr)
		}
		own[prefix.Addr()] = true
		if prefix.Addr().Is4() == s.ProbeAddress.Is4() {
			hasProbeFamily = true
		}
	}
	switch probe := s.ProbeAddress; {
	case !probe.IsValid() || s.Peer != PeerStandard:
	case !isInnerUnicast(probe) || probe.Zone() != "":
		v.reject("probe_address", `cannot answer echo requests; give a unicast address behind the peer, with no "%%"`)
	case own[probe]:
		v.reject("probe_address", "is this tunnel's own address; give one behind the peer")
	case !hasProbeFamily && s.Bridge == "":
		v.reject("probe_address", "has no address of its family to be probed from; add one to addresses, or set bridge")
	}
}

func (v *validator) checkVRF(s Spec) {
	if s.VRF == "" {
		return
	}
	_, isTunnel := v.names[s.VRF]
	switch problem := deviceNameProblem(s.VRF); {
	case problem != "":
		v.reject("vrf", "%s", problem)
	case isTunnel:
		v.reject("vrf", "is a tunnel; name a VRF, as made by `ip link add blue type vrf table 10`")
	}
}

func (v *validator) checkRoutes(s Spec) {
	if len(s.Routes) > 0 && s.Bridge != "" {
		v.reject("routes", "cannot lead through a bridge's port; add the routes to %s instead", s.Bridge)
	}
	listed := make(map[netip.Prefix]bool, len(s.Routes))
	for _, prefix := range s.Routes {
		switch remote := s.remoteWhere(prefix.Contains); {
		case !prefix.IsValid() || prefix.Addr().Is4In6():
			v.reject("routes", `holds %v, which is no prefix; write it like "10.1.0.0/16" or "2001:db8:1::/48"`, prefix)
		case prefix != prefix.Masked():
			v.reject("routes", "holds %v, which has host bits set; write %v", prefix, prefix.Masked())
		case listed[prefix]:
			v.reject("routes", "holds %v twice; remove one", prefix)
		case remote.IsValid() && s.Fwmark == 0 && s.VRF == "":
			v.reject("routes", "holds %v, which would lead the tunnel's own packets to %v into it; set fwmark, and have "+
				"`ip -6 rule add fwmark MARK table N` send them to a table with the underlay's route", prefix, remote)
		}
		listed[prefix] = true
	}
}
