package tunnel

import (
	"net/netip"
	"slices"
)

// Interruption is a change of a Config that costs traffic, or may. Its JSON form is part of `udptund reload --json`.
type Interruption struct {
	// Name is that of the tunnel or overlay.
	Name string `json:"name"`
	// Key is the setting, as the configuration file spells it. It is empty for a tunnel that is removed.
	Key string `json:"key,omitempty"`
	// Certain is false if it depends on the peer, the network or the traffic. Detail then says how.
	Certain bool   `json:"certain"`
	Detail  string `json:"detail"`
}

// Interruptions says which of the traffic that flows under c would be lost by a Reload to next at this end alone.
// Both must be valid. It looks at neither the host nor the network.
func (c Config) Interruptions(next Config) []Interruption {
	specs := map[string]*Spec{}
	for i := range next.Tunnels {
		specs[next.Tunnels[i].Name] = &next.Tunnels[i]
	}
	var list []Interruption
	for i := range c.Tunnels {
		change := tunnelChange{old: &c.Tunnels[i], next: specs[c.Tunnels[i].Name]}
		if change.next == nil {
			change.will("", "the tunnel is removed")
		} else {
			change.judgeWire()
			change.judgeKeys()
			change.judgePaths()
			change.judgeDevice()
			change.judgeAdmission(&c, &next)
		}
		list = append(list, change.found...)
	}
	return append(list, overlayInterruptions(c.Overlays, next.Overlays)...)
}

// tunnelChange is one tunnel before and after a Reload.
type tunnelChange struct {
	old, next *Spec
	found     []Interruption
}

func (c *tunnelChange) will(key, detail string) {
	c.found = append(c.found, Interruption{Name: c.old.Name, Key: key, Certain: true, Detail: detail})
}

func (c *tunnelChange) may(key, detail string) {
	c.found = append(c.found, Interruption{Name: c.old.Name, Key: key, Detail: detail})
}

// loses reports whether old has an item that next lacks.
func loses[T comparable](old, next []T) bool {
	kept := make(map[T]bool, len(next))
	for _, item := range next {
		kept[item] = true
	}
	return slices.ContainsFunc(old, func(item T) bool { return !kept[item] })
}

const untilPeerFollows = "traffic stops until the peer has the same change"

// judgeWire is for what both ends must agree on.
func (c *tunnelChange) judgeWire() {
	if c.old.Mode != c.next.Mode {
		c.will("mode", "the device is replaced, and "+untilPeerFollows)
	}
	if c.old.Port != c.next.Port {
		c.will("port", untilPeerFollows)
	}
	if c.old.VNI != c.next.VNI {
		c.will("vni", untilPeerFollows)
	}
	if c.old.Encap != c.next.Encap {
		c.will("encap", untilPeerFollows)
	}
	if c.old.Peer != c.next.Peer {
		c.will("peer", untilPeerFollows)
	}
}

func (c *tunnelChange) judgeKeys() {
	old := secretsOf(c.old.Keys)
	next := secretsOf(c.next.Keys)
	shared := slices.ContainsFunc(old, func(secret string) bool { return slices.Contains(next, secret) })
	switch {
	case slices.Equal(old, next):
	case !shared:
		c.will("key_file", untilPeerFollows)
	case loses(old, next):
		c.may("key_file", "traffic stops if the peer still signs with the key that goes, or lacks the one that signs here")
	case old[0] != next[0]:
		c.may("key_file", "traffic stops if the peer lacks the key that now signs")
	}
}

func secretsOf(keys []Key) (secrets []string) {
	for _, key := range keys {
		secrets = append(secrets, string(key.bytes()))
	}
	return secrets
}

// judgePaths is for how outer packets find the peer.
func (c *tunnelChange) judgePaths() {
	const unlessAnswered = "traffic on the addresses that go stops, unless the peer answers on those that remain or are new"
	if loses(c.old.remotes(), c.next.remotes()) && c.old.remotes()[0] != "" {
		c.may("remote", unlessAnswered)
	}
	if loses(c.old.locals(), c.next.locals()) {
		c.may("local", unlessAnswered)
	}
	if c.old.Roaming && !c.next.Roaming {
		c.may("roaming", "traffic stops if the peer is not at an address in remote")
	}
	if c.old.VRF != c.next.VRF {
		c.will("vrf", "the tunnel starts afresh in the other VRF")
	}
	if c.old.Fwmark != c.next.Fwmark {
		c.may("fwmark", "traffic stops if the new mark has no route to the peer")
	}
	if c.old.SourcePorts != c.next.SourcePorts && c.next.SourcePorts.size() > 0 {
		c.may("source_ports", "flows stop if a firewall drops the new ports")
	}
	if c.old.ProbeAddress != c.next.ProbeAddress && c.next.ProbeAddress.IsValid() {
		c.may("probe_address", "the tunnel is down until the new address answers")
	}
	if c.next.ForceZero && !c.old.ForceZero {
		c.may("force_zero_checksum", "traffic stops if the network or the peer drops zero checksums")
	}
}

func (c *tunnelChange) judgeDevice() {
	if loses(c.old.Addresses, c.next.Addresses) {
		c.may("addresses", "traffic that uses the addresses that go stops")
	}
	if loses(c.old.Routes, c.next.Routes) {
		c.may("routes", "traffic on the routes that go stops, unless another route carries it")
	}
	if c.old.Bridge != c.next.Bridge {
		c.may("bridge", "traffic stops that depends on the device being in its present bridge, or in none")
	}
	if c.next.BridgeIsolated && !c.old.BridgeIsolated {
		c.may("bridge_isolated", "traffic to and from the bridge's other isolated ports stops")
	}
	const tooLarge = "packets that no longer fit the MTU are refused, until their senders adapt"
	raised := c.old.MTU != 0 && c.next.MTU > c.old.MTU
	if c.old.MTU != c.next.MTU && !raised {
		c.may("mtu", tooLarge)
	}
	if c.next.CRCAll && !c.old.CRCAll && c.next.Mode == ModeTUN { // A TAP has room for the CRC anyway.
		c.may("crc", tooLarge)
	}
}

// judgeAdmission is for the settings of the whole endpoint that turn a tunnel's packets away.
func (c *tunnelChange) judgeAdmission(old, next *Config) {
	took := listed(old.ReceiveZeroPorts, c.old.Port)
	takes := listed(next.ReceiveZeroPorts, c.next.Port)
	if took && !takes && c.old.Port == c.next.Port {
		c.may("receive_ports", "the peer's packets are dropped for as long as it sends zero checksums")
	}
	wasUnlimited := !took || old.ChecksummedLimit == 0
	if takes && next.ChecksummedLimit > 0 && (wasUnlimited || next.ChecksummedLimit < old.ChecksummedLimit) {
		c.may("checksummed_limit", "checksummed packets over the limit are dropped")
	}
}

// overlayInterruptions matches overlays by port, since only a port's filter drops anything.
func overlayInterruptions(old, next []OverlaySpec) (list []Interruption) {
	admitted := map[uint16][]netip.Prefix{}
	for _, o := range old {
		admitted[o.Port] = o.Peers
	}
	everyone := []netip.Prefix{netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
	for _, o := range next {
		before, wasFiltered := admitted[o.Port]
		detail := "packets from the addresses that leave peers are dropped"
		if !wasFiltered {
			before = everyone
			detail = "packets to the port from outside peers begin to be dropped"
		}
		if slices.ContainsFunc(before, func(p netip.Prefix) bool { return !covers(o.Peers, p) }) {
			list = append(list, Interruption{Name: o.Name, Key: "peers", Detail: detail})
		}
	}
	return list
}

// covers reports whether every address of an IPv6 prefix is in some item of list.
func covers(list []netip.Prefix, prefix netip.Prefix) bool {
	var inside []netip.Prefix
	for _, item := range list {
		if !item.Overlaps(prefix) {
			continue
		}
		if item.Bits() <= prefix.Bits() {
			return true
		}
		inside = append(inside, item)
	}
	if len(inside) == 0 {
		return false
	}
	upper := prefix.Addr().As16()
	upper[prefix.Bits()/8] |= 0x80 >> (prefix.Bits() % 8)
	return covers(inside, netip.PrefixFrom(prefix.Addr(), prefix.Bits()+1)) &&
		covers(inside, netip.PrefixFrom(netip.AddrFrom16(upper), prefix.Bits()+1))
}
