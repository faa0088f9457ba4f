package config

import (
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/udptund/udptund/tunnel"
)

func overlay(name string, port int, peers string) string {
	return fmt.Sprintf("[[overlay]]\nname = \"%s\"\nport = %d\npeers = %s\n", name, port, peers)
}

const somePeers = `"2001:db8:100::/48"`

func TestOverlaysAloneAreAWholeConfig(t *testing.T) {
	f := mustParse(t, overlay("a", 4789, somePeers)+overlay("b", 6081, `["[2001:DB8::1]", "::/0"]`)+"max_peers = 5")
	prefix := netip.MustParsePrefix
	want := []tunnel.OverlaySpec{
		{Name: "a", Port: 4789, Encap: "vxlan", Peers: []netip.Prefix{prefix("2001:db8:100::/48")}, MaxPeers: 16000},
		{Name: "b", Port: 6081, Encap: "geneve", Peers: []netip.Prefix{prefix("2001:db8::1/128"), prefix("::/0")}, MaxPeers: 5},
	}
	if !reflect.DeepEqual(f.Endpoint.Overlays, want) {
		t.Errorf("got %+v", f.Endpoint.Overlays)
	}
	if again := mustParse(t, f.String()); !reflect.DeepEqual(again, f) || strings.Contains(f.String(), "#") {
		t.Errorf("it prints as\n%s", f)
	}
}

func TestOneMistakeInAnOverlayGivesOneError(t *testing.T) {
	good := overlay("a", 4789, somePeers)
	var tooMany string
	for i := range 66 {
		tooMany += overlay(fmt.Sprint("o", i), 7000+i, somePeers)
	}
	for text, want := range map[string]string{
		minimal + overlay("a", 6081, somePeers):          `:6: overlay "a": port = 6081 is the port of tunnel "tun0"`,
		good + minimal + "source_ports = '4780-4790'":    `:3: overlay "a": port = 4789 is among the source_ports of tunnel "tun0"`,
		good + overlay("b", 4789, somePeers):             `:7: overlay "b": port = 4789 is taken by overlay "a"`,
		good + overlay("a", 4790, somePeers):             `:6: overlay "a": name = "a" is taken by overlay number 1`,
		overlay("tun0", 4789, somePeers) + minimal:       `:2: overlay "tun0": name = "tun0" is taken by a tunnel`,
		overlay(`a\u001b`, 4789, somePeers):              `name = "a\x1b" is not one plain word`,
		overlay(strings.Repeat("a", 65), 1, somePeers):   `is too long`,
		"[[overlay]]\nname = 'a'\npeers = " + somePeers:  `:1: overlay "a": port is missing`,
		"[[overlay]]\nname = 'a'\nport = 1":              `:1: overlay "a": peers is missing`,
		"[overlay]\nname = 'a'\nport = 1\npeers = '::2'": `write [[overlay]]`,
		overlay("a", 1, `[]`):                            `:4: overlay "a": peers = [] is empty`,
		overlay("a", 1, `"10.0.0.0/8"`):                  `:4: overlay "a": peers = "10.0.0.0/8" holds 10.0.0.0/8, which is IPv4`,
		overlay("a", 1, `"::ffff:10.0.0.1"`):             `is IPv4 in IPv6 notation`,
		overlay("a", 1, `"ff05::1"`):                     `is multicast`,
		overlay("a", 1, `"fe80::/64"`):                   `is link-local`,
		overlay("a", 1, `"2001:db8::1%eth0"`):            `names a link`,
		overlay("a", 1, `"::"`):                          `is the unspecified address`,
		overlay("a", 1, `"2001:db8::1/64"`):              `write 2001:db8::/64`,
		overlay("a", 1, `"vtep.example"`):                `is neither a prefix nor an address`,
		good + "max_peers = 0":                           `:5: overlay "a": max_peers = 0 is out of range; use 1 to 16000`,
		good + "encap = 'gre'":                           `:5: overlay "a": encap = "gre" is not known`,
		good + "vni = 5":                                 `move it under [[tunnel]]`,
		tooMany:                                          `:257: there are more than 64 overlays`,
		"[daemon]\nmetrics_peers = -1":                   `:2: metrics_peers = -1 is out of range`,

		overlay("a", 1, "["+strings.Repeat(somePeers+",", 1025)+"]"): `has 1025 items`,
	} {
		if got := errorLines(t, text); len(got) != 1 || !strings.Contains(got[0], want) {
			t.Errorf("%.200q:\ngot  %s\nwant %s", text, strings.Join(got, "\n     "), want)
		}
	}
}
