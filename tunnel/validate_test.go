package tunnel_test

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/tunnel"
)

// validateSecond validates two tunnels, of which the second is edited and has a path of its own.
func validateSecond(edit func(*tunnel.Spec)) error {
	second := tunnel.NewSpec("tun1", "2001:db8::2")
	edit(&second)
	return tunnel.Config{
		SendZeroPorts: []tunnel.PortRange{{First: 6081, Last: 6081}},
		Tunnels:       []tunnel.Spec{tunnel.NewSpec("tun0", "2001:db8::1"), second},
	}.Validate()
}

func requireOneFault(t *testing.T, err error, index int, key, problem string) {
	t.Helper()
	var fault *tunnel.ConfigError
	if !errors.As(err, &fault) || fault.Error() != err.Error() ||
		fault.Tunnel != index || fault.Key != key || !strings.Contains(fault.Problem, problem) {
		t.Errorf("got %v; want only a fault in %s that says %q", err, key, problem)
	}
}

func TestValidateDeviceNames(t *testing.T) {
	for name, problem := range map[string]string{
		"": "empty", "0123456789abcdef": "15 bytes", "..": "reserved", "all": "reserved", "tun0": "taken", "à": "0xA0",
		"a b": "cannot", "a/b": "cannot", "a:1": "cannot", "tun%d": "cannot", "a\x1b": "cannot", "a\xff": "cannot",
	} {
		requireOneFault(t, validateSecond(func(s *tunnel.Spec) { s.Name = name }), 1, "name", problem)
	}
}

func TestValidateOuterAddresses(t *testing.T) {
	for _, c := range []struct{ local, remote, key, problem string }{
		{"", "gw-1.example.net.", "", ""},
		{"", "3com", "", ""},
		{"2001:db8::9", "gw", "", ""},
		{"fe80::2%eth0", "fe80::1%eth0", "", ""},
		{"", "", "remote", "empty"},
		{"", "192.0.2.1", "remote", "IPv4"},
		{"", "::ffff:192.0.2.1", "remote", "IPv4"},
		{"", "192.0.2.300", "remote", "neither"},
		{"", "2001:db8:::1", "remote", "neither"},
		{"", "ff02::1", "remote", "multicast"},
		{"", "::", "remote", "unspecified"},
		{"", "fe80::1", "remote", "names no link"},
		{"", "fe80::1%a/b", "remote", "names an interface"},
		{"", "2001:db8::2%eth0", "remote", "not link-local"},
		{"", "[2001:db8::2]:16081", "", ""},
		{"", "gw.example.net:16081", "", ""},
		{"", "[2001:db8::2]:0", "remote", "port"},
		{"", "[2001:db8::2]:65536", "remote", "port"},
		{"", "192.0.2.1:6081", "remote", "IPv4"},
		{"", "2001:db8::2/64", "remote", "prefix"},
		{"::", "2001:db8::2", "local", "leave it out"},
		{"192.0.2.1", "2001:db8::2", "local", "IPv4"},
		{"fe80::2%eth0", "2001:db8::2", "local", "scope"},
		{"::1", "2001:db8::2", "local", "scope"},
		{"fe80::2%eth1", "fe80::1%eth0", "local", "another link"},
		{"2001:db8::2", "2001:db8::2", "local", "same"},
	} {
		err := validateSecond(func(s *tunnel.Spec) {
			s.Remote = c.remote
			s.Local, _ = netip.ParseAddr(c.local)
		})
		if c.key != "" {
			requireOneFault(t, err, 1, c.key, c.problem)
		} else if err != nil {
			t.Error(err)
		}
	}
}

func TestValidateSettingsOfOneTunnel(t *testing.T) {
	type spec = *tunnel.Spec
	key := tunnel.NewKey("0123456789abcdef")
	assign := func(s spec, prefixes ...string) {
		for _, p := range prefixes {
			s.Addresses = append(s.Addresses, netip.MustParsePrefix(p))
		}
	}
	probe := func(s spec, address string) {
		s.Peer, s.ProbeAddress = tunnel.PeerStandard, netip.MustParseAddr(address)
		assign(s, "10.0.0.1/24")
	}
	for _, c := range []struct {
		key, problem string
		edit         func(spec)
	}{
		{"mode", "not known", func(s spec) { s.Mode = "" }},
		{"flow_label", "not known", func(s spec) { s.FlowLabel = "x" }},
		{"port", "range", func(s spec) { s.Port = 0 }},
		{"vni", "range", func(s spec) { s.VNI = 1 << 24 }},
		{"mtu", "range", func(s spec) { s.MTU = 1279 }},
		{"mtu", "range", func(s spec) { s.MTU = 65535 }},
		{"keepalive_interval", "range", func(s spec) { s.KeepaliveInterval = 9 * time.Millisecond }},
		{"keepalive_interval", "range", func(s spec) { s.KeepaliveInterval = time.Hour }},
		{"mode", "VXLAN", func(s spec) { s.Encap, s.Port, s.Peer = "vxlan", 4789, "standard" }},
		{"peer", "VXLAN", func(s spec) { s.Encap, s.Port, s.Mode = "vxlan", 4789, "tap" }},
		{"port", "already carries", func(s spec) { s.Encap, s.Mode, s.Peer = "vxlan", "tap", "standard" }},
		{"bridge", "Ethernet", func(s spec) { s.Bridge = "br0" }},
		{"bridge", "is a tunnel", func(s spec) { s.Mode, s.Bridge = "tap", "tun0" }},
		{"addresses", "cannot have", func(s spec) { assign(s, "224.0.0.1/4") }},
		{"addresses", "twice", func(s spec) { assign(s, "fd77::1/64", "fd77::1/48") }},
		{"addresses", "outer address", func(s spec) { assign(s, "2001:db8::2/64") }},
		{"probe_address", "only for", func(s spec) { probe(s, "10.0.0.2"); s.Peer = "udptund" }},
		{"probe_address", "family", func(s spec) { probe(s, "fd77::2") }},
		{"probe_address", "own address", func(s spec) { probe(s, "10.0.0.1") }},
		{"probe_address", "unicast", func(s spec) { probe(s, "224.0.0.1") }},
		{"force_zero_checksum", "only for", func(s spec) { s.ForceZero = true }},
		{"force_zero_checksum", "contradicts", func(s spec) { probe(s, "10.0.0.2"); s.ForceZero = true }},
		{"force_zero_checksum", "send_ports", func(s spec) { s.Peer, s.ForceZero, s.Port = "standard", true, 7000 }},
		{"crc", "udptund peer", func(s spec) { s.Peer, s.CRCAll = "standard", true }},
		{"key_file", "udptund peer", func(s spec) { s.Peer, s.Keys = "standard", []tunnel.Key{key} }},
		{"key_file", "fewer than 16", func(s spec) { s.Keys = []tunnel.Key{key, {}} }},
		{"key_file", "3 keys", func(s spec) { s.Keys = []tunnel.Key{key, key, key} }},
		{"source_ports", "low to high", func(s spec) { s.SourcePorts = tunnel.PortRange{First: 9, Last: 8} }},
		{"source_ports", "both fixed", func(s spec) { s.FixedSourcePort, s.SourcePorts = true, tunnel.PortRange{First: 8, Last: 9} }},
		{"source_ports", "65 ports", func(s spec) { s.SourcePorts = tunnel.PortRange{First: 1000, Last: 1064} }},
		{"source_ports", `tunnel "tun0"`, func(s spec) { s.Port, s.SourcePorts = 7000, tunnel.PortRange{First: 6080, Last: 6081} }},
	} {
		requireOneFault(t, validateSecond(c.edit), 1, c.key, c.problem)
	}
	for _, edit := range []func(spec){
		func(s spec) { probe(s, "fd77::2"); s.Mode, s.Bridge = "tap", "br0" },
		func(s spec) { s.Peer, s.ForceZero = "standard", true },
		func(s spec) { s.VNI, s.MTU, s.SourcePorts = 0, 1280, tunnel.PortRange{First: 65472, Last: 65535} },
	} {
		if err := validateSecond(edit); err != nil {
			t.Error(err)
		}
	}
}

func TestValidateTunnelsOnOnePathAgree(t *testing.T) {
	for key, edit := range map[string]func(*tunnel.Spec){
		"vni":                func(s *tunnel.Spec) { s.VNI = 1 },
		"peer":               func(s *tunnel.Spec) { s.Peer = tunnel.PeerStandard },
		"flow_label":         func(s *tunnel.Spec) { s.FlowLabel = tunnel.LabelOff },
		"keepalive_interval": func(s *tunnel.Spec) { s.KeepaliveInterval *= 2 },
		"source_ports":       func(s *tunnel.Spec) { s.SourcePorts = tunnel.PortRange{First: 50000, Last: 50001} },
		"reroute":            func(s *tunnel.Spec) { s.DisableReroute = true },
		"fwmark":             func(s *tunnel.Spec) { s.Fwmark = 1 },
		"key_file":           func(s *tunnel.Spec) { s.Keys = []tunnel.Key{tunnel.NewKey("0123456789abcdef")} },
	} {
		if err := validateSecond(edit); err != nil {
			t.Errorf("on a path of its own: %v", err)
		}
		requireOneFault(t, validateSecond(func(s *tunnel.Spec) {
			s.Remote, s.VNI = "2001:DB8:0::1", 2
			edit(s)
		}), 1, key, `tunnel "tun0"`)
	}
}

func TestValidateSettingsOfTheEndpoint(t *testing.T) {
	if err := (tunnel.Config{}).Validate(); err != nil {
		t.Error(err)
	}
	for key, cfg := range map[string]tunnel.Config{
		"datapath":          {Datapath: "xdp"},
		"send_ports":        {SendZeroPorts: []tunnel.PortRange{{}}},
		"receive_ports":     {ReceiveZeroPorts: []tunnel.PortRange{{First: 2, Last: 1}}},
		"checksummed_limit": {ChecksummedLimit: -1},
	} {
		requireOneFault(t, cfg.Validate(), -1, key, "")
	}
}
