package tunnel_test

import (
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/tunnel"
)

func prefixes(list ...string) (parsed []netip.Prefix) {
	for _, s := range list {
		parsed = append(parsed, netip.MustParsePrefix(s))
	}
	return parsed
}

func keys(letters ...string) edit {
	return func(s *tunnel.Spec) {
		s.Keys = nil
		for _, letter := range letters {
			s.Keys = append(s.Keys, tunnel.NewKey(strings.Repeat(letter, 16)))
		}
	}
}

func forecast(old, next tunnel.Config) string {
	var words []string
	for _, i := range old.Interruptions(next) {
		words = append(words, map[bool]string{true: "will ", false: "may "}[i.Certain]+i.Key)
	}
	return strings.Join(words, ", ")
}

type (
	fields   = tunnel.Spec
	settings = tunnel.Config
)

func tap(s *fields)       { s.Mode = tunnel.ModeTAP }
func withMTU(n int) edit  { return func(s *fields) { s.MTU = n } }
func addressed(s *fields) { s.Addresses = prefixes("10.0.0.1/24") }
func probed(s *fields)    { s.ProbeAddress = netip.MustParseAddr("10.0.0.2") }

// reloadCases change one end of a working tunnel.
var reloadCases = []struct {
	// field is that of Spec or Config that changes.
	field    string
	both     []edit
	change   edit
	endpoint func(*settings)
	want     string
	// bites says that what "may" warns of comes true here. untried says that the fake hosts lack what the change needs.
	bites, untried bool
}{
	{field: "Name", change: func(s *fields) { s.Name = "tun1" }, want: "will "},
	{field: "Description", change: func(s *fields) { s.Description = "new" }},
	{field: "Remote", change: func(s *fields) { s.Remote = "2001:db8:b::2" }, want: "may remote", bites: true},
	{field: "Remotes", change: func(s *fields) { s.Remote, s.Remotes = "", []string{"2001:db8:b::2", addressB} }},
	{field: "Local", change: func(s *fields) { s.Local = netip.MustParseAddr(addressA2) }, want: "may local", bites: true},
	{field: "Locals", change: locals("wan0"), want: "may local"},
	{field: "Roaming", both: []edit{keyed}, change: roams},
	{field: "Roaming", both: []edit{roams}, change: func(s *fields) { s.Roaming = false }, want: "may roaming"},
	{field: "VRF", change: func(s *fields) { s.VRF = "blue" }, want: "will vrf", untried: true},
	{field: "Port", change: func(s *fields) { s.Port = 7000 }, want: "will port"},
	{field: "VNI", change: vni(2), want: "will vni"},
	{field: "Mode", change: tap, want: "will mode"},
	{field: "Encap", both: []edit{tap, standard}, change: func(s *fields) { s.Encap = tunnel.EncapVXLAN }, want: "will encap"},
	{field: "Peer", change: standard, want: "will peer"},
	{field: "Addresses", change: addressed},
	{field: "Addresses", both: []edit{addressed}, change: func(s *fields) { s.Addresses = nil }, want: "may addresses"},
	{field: "Routes", change: func(s *fields) { s.Routes = prefixes("10.1.0.0/16") }},
	{field: "Routes", both: []edit{func(s *fields) { s.Routes = prefixes("10.1.0.0/16") }}, change: func(s *fields) { s.Routes = nil }, want: "may routes"},
	{field: "MTU", change: withMTU(1300), want: "may mtu"},
	{field: "MTU", both: []edit{withMTU(1300)}, change: withMTU(1400)},
	{field: "Bridge", both: []edit{tap}, change: func(s *fields) { s.Bridge = "br0" }, want: "may bridge", untried: true},
	{field: "BridgeIsolated", both: []edit{tap, func(s *fields) { s.Bridge = "br0" }}, change: func(s *fields) { s.BridgeIsolated = true }, want: "may bridge_isolated", untried: true},
	{field: "DisableECN", change: func(s *fields) { s.DisableECN = true }},
	{field: "CRCAll", change: func(s *fields) { s.CRCAll = true }, want: "may crc"},
	{field: "CRCAll", both: []edit{tap}, change: func(s *fields) { s.CRCAll = true }},
	{field: "ProbeAddress", both: []edit{standard, addressed}, change: probed, want: "may probe_address", bites: true},
	{field: "FlowLabel", change: func(s *fields) { s.FlowLabel = tunnel.LabelOff }},
	{field: "KeepaliveInterval", change: func(s *fields) { s.KeepaliveInterval = 10 * time.Millisecond }},
	{field: "KeepaliveInterval", change: func(s *fields) { s.KeepaliveInterval = time.Minute }},
	{field: "ForceZero", both: []edit{standard}, change: func(s *fields) { s.ForceZero = true }, want: "may force_zero_checksum"},
	{field: "SourcePorts", change: func(s *fields) { s.SourcePorts = tunnel.PortRange{First: 50000, Last: 50003} }, want: "may source_ports"},
	{field: "FixedSourcePort", change: func(s *fields) { s.FixedSourcePort = true }},
	{field: "DisableReroute", change: func(s *fields) { s.DisableReroute = true }},
	{field: "FixedDSCP", change: func(s *fields) { s.FixedDSCP = true }},
	{field: "DSCP", both: []edit{func(s *fields) { s.FixedDSCP = true }}, change: func(s *fields) { s.DSCP = 46 }},
	{field: "Fwmark", change: func(s *fields) { s.Fwmark = 1 }, want: "may fwmark"},
	{field: "Keys", change: keys("a"), want: "will key_file"},
	{field: "Keys", both: []edit{keys("a")}, change: keys(), want: "will key_file"},
	{field: "Keys", both: []edit{keys("a")}, change: keys("b"), want: "will key_file"},
	{field: "Keys", both: []edit{keys("a")}, change: keys("a", "b")},
	{field: "Keys", both: []edit{keys("a")}, change: keys("b", "a"), want: "may key_file", bites: true},
	{field: "Keys", both: []edit{keys("a", "b")}, change: keys("b", "a"), want: "may key_file"},
	{field: "Keys", both: []edit{keys("a", "b")}, change: keys("b"), want: "may key_file", bites: true},
	{field: "Datapath", endpoint: func(c *settings) { c.Datapath = tunnel.DatapathSocket }, untried: true},
	{field: "DisableOffloads", endpoint: func(c *settings) { c.DisableOffloads = true }},
	{field: "SendZeroPorts", endpoint: func(c *settings) { c.SendZeroPorts = nil }},
	{field: "ReceiveZeroPorts", endpoint: func(c *settings) { c.ReceiveZeroPorts = nil }, want: "may receive_ports", untried: true},
	{field: "ChecksummedLimit", endpoint: func(c *settings) { c.ChecksummedLimit = 1000 }, want: "may checksummed_limit"},
}

func TestEverySettingHasAReloadCase(t *testing.T) {
	tried := []string{"Tunnels", "Overlays", "DropCapabilities"}
	for _, c := range reloadCases {
		tried = append(tried, c.field)
	}
	for _, field := range slices.Concat(reflect.VisibleFields(reflect.TypeFor[fields]()), reflect.VisibleFields(reflect.TypeFor[settings]())) {
		if !slices.Contains(tried, field.Name) {
			t.Errorf("add %s to reloadCases, and to Interruptions if a change of it costs traffic", field.Name)
		}
	}
}

func TestFakeReloadLosesTrafficJustWhereForecast(t *testing.T) {
	for _, c := range reloadCases {
		t.Run(c.field, func(t *testing.T) {
			simulate(t, func(w *world) {
				old := w.a.cfg
				old.Tunnels = []tunnel.Spec{spec("tun0", addressB, c.both...)}
				next := old
				next.Tunnels = slices.Clone(old.Tunnels)
				if c.change != nil {
					c.change(&next.Tunnels[0])
				} else {
					c.endpoint(&next)
				}
				if got := forecast(old, next); got != c.want {
					w.Errorf("the forecast is %q, want %q", got, c.want)
				}
				if c.untried {
					return
				}

				w.a.start(old.Tunnels...)
				w.b.start(spec("tun0", addressA, c.both...))
				time.Sleep(15 * time.Second)
				w.requireTransfer("tun0")
				out := w.a.stream(w.b, "tun0")
				back := w.b.stream(w.a, "tun0")
				time.Sleep(time.Second)
				if err := w.a.Reload(next); err != nil {
					w.Fatal(err)
				}
				time.Sleep(15 * time.Second)

				_, lostOut := out.stop()
				_, lostBack := back.stop()
				if wantLoss := c.bites || strings.HasPrefix(c.want, "will"); wantLoss != (lostOut+lostBack > 0) {
					w.Errorf("the forecast is %q, but %d and %d packets were lost", c.want, lostOut, lostBack)
				}
			})
		})
	}
}

func TestOnlyANarrowerFilterInterruptsAnOverlay(t *testing.T) {
	overlay := func(name string, port uint16, peers ...string) settings {
		return settings{Overlays: []tunnel.OverlaySpec{{Name: name, Port: port, Peers: prefixes(peers...)}}}
	}
	old := overlay("a", 4789, "fd00::/64")
	for _, c := range []struct {
		next settings
		want string
	}{
		{settings{}, ""},
		{overlay("renamed", 4789, "fd00::/64"), ""},
		{overlay("a", 4789, "fd00::/48"), ""},
		{overlay("a", 4789, "fd00::/65", "fd00::8000:0:0:0/66", "fd00::c000:0:0:0/66"), ""},
		{overlay("a", 4789, "fd00::/65", "fd00::8000:0:0:0/66"), "may peers"},
		{overlay("a", 4789, "fd00::1/128"), "may peers"},
		{overlay("a", 8472, "fd00::/64"), "may peers"},
		{overlay("a", 8472, "::/0"), ""},
	} {
		if got := forecast(old, c.next); got != c.want {
			t.Errorf("%v: the forecast is %q, want %q", c.next.Overlays, got, c.want)
		}
	}
}
