package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/internal/lab/release"
	"github.com/udptund/udptund/tunnel"
)

func TestReleasedDaemonTalksToOurs(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, old release.Tree) {
		key := sharedKeys(t, oldKey)
		for name, options := range map[string]lab.Option{
			"tun": lab.Options(), "tap": tapMode, "tun with a key": key,
			"tap with a key and CRCs": lab.Options(tapMode, key, lab.Set("crc", "all")),
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
					net := newNetwork(t)
					ours, theirs := net.StartZeroPair(on(datapath), options, lab.Only(net.B, lab.Binary(old.Binary)))
					requireInterworking(net, ours, theirs)
				})
			})
		}
	})
}

// requireInterworking uses everything that two daemons say to each other: data with either checksum,
// keepalives, size probes and `probe`.
func requireInterworking(net *network, a, b *lab.Daemon) {
	t := net.t
	bothWays := func() {
		net.RequireTransfer(a, b)
		net.RequireTransfer(b, a)
		lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 32}).WaitWhole(lab.Patience)
		lab.StartFlows(b, a, a.Inner6, lab.FlowOptions{Count: 32}).WaitWhole(lab.Patience)
	}
	for _, d := range []*lab.Daemon{a, b} {
		waitPathMTU(d, lab.Patience, 1500)
		if got := diagnose(t, d); !zeroPassesEverywhere(got.Outbound) || got.Inbound == nil || !zeroPassesEverywhere(*got.Inbound) {
			t.Errorf("%s's probe: %+v", d.Name, got)
		}
	}
	ours := a.Tunnel().MTU
	theirs := b.Tunnel().MTU
	if ours != theirs {
		t.Errorf("the devices' MTUs are %d and %d", ours, theirs)
	}
	bothWays()

	net.Router.Drop(lab.ZeroChecksum()).WaitHit()
	a.WaitReason("path_drops_zero")
	b.WaitReason("path_drops_zero")
	bothWays()

	for _, d := range []*lab.Daemon{a, b} {
		for _, cause := range []string{"malformed", "crc_mismatch", "auth_failed"} {
			if count := d.Drops(cause); count > 0 {
				t.Errorf("%s dropped %d packets as %s", d.Name, count, cause)
			}
		}
	}
}

func TestReleasedOutputIsKept(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, old release.Tree) {
		manual, err := os.ReadFile(filepath.Join(old.Source, "docs/monitoring.md"))
		must(t, err)
		observe := func(binary string) surface {
			s := observeOutput(t, binary, strings.Contains(string(manual), "udptund_tunnel_step"))
			if strings.Contains(string(manual), "udptund_tunnel_path_up") {
				s.addOutputOfTwoPaths(t, binary)
			}
			return s
		}
		released := observe(old.Binary)
		for _, name := range regexp.MustCompile("`(udptund_\\w+[a-z])`").FindAllStringSubmatch(string(manual), -1) {
			if _, seen := released["metric "+name[1]]; !seen {
				t.Errorf("the scenario does not bring out %s, so nothing guards it", name[1])
			}
		}
		requireKept(t, released, observe(udptund))
	})
}

// observeOutput takes a pair of daemons through enough faults to bring out every metric,
// and records what scripts can read from them. steps is for a release that can step down.
func observeOutput(t *testing.T, binary string, steps bool) surface {
	net := newNetwork(t, noOffloads)
	a, b := net.StartZeroPair(lab.Binary(binary), on(tunnel.DatapathSocket), lab.SetDaemon("metrics_listen", metricsAddress))
	waitPathMTU(a, lab.Patience, 1500)
	s := surface{}.addJSON(t, "probe", outputOf(t, a, "probe", lab.Device, "--json"))

	otherVNI := lab.Geneve(99, lab.TypeIPv6, make([]byte, 40))
	stranger := lab.Outer(b, a, otherVNI)
	stranger.Src = stranger.Src.Next()
	b.Inject(lab.Outer(b, a, otherVNI), stranger)
	quote := lab.Outer(a, b, lab.Geneve(1, lab.TypeIPv6, make([]byte, 1400)))
	net.Router.ForgeTooBig(quote, 1279)
	quote.Dst = quote.Dst.Next()
	net.Router.ForgeTooBig(quote, 1400)
	lab.Wait(t, lab.Patience, "a warning, and a drop and a rejection at the tunnel and at the port", func() bool {
		status := a.Status()
		first := status.Tunnels[0]
		port := status.Ports[0]
		return len(first.Warnings) > 0 && len(first.ICMP.RejectedBy) > 0 && len(port.ICMP.RejectedBy) > 0 && a.Drops("") >= 2
	})

	status := outputOf(t, a, "status", "--json")
	s.addJSON(t, "status", status).addJSON(t, "status NAME", outputOf(t, a, "status", lab.Device, "--json"))
	var values struct{ Tunnels []map[string]any }
	must(t, json.Unmarshal([]byte(status), &values))
	for _, field := range strings.Fields("name state send_checksum reason datapath mtu path_mtu mode encap peer vni local remote port") {
		s["the value of "+field] = fmt.Sprint(values.Tunnels[0][field])
	}
	s.addMetrics(scrapeMetrics(t, a))
	if steps {
		lab.StartFlows(a, b, b.Inner6, steadyFlows)
		net.Router.Drop(lab.From(a), lab.Data(), lab.ZeroChecksum())
		var lines []string
		lab.Wait(t, lab.Patience, "the metric of a step", func() bool {
			lines = regexp.MustCompile(`(?m)^(# TYPE )?udptund_tunnel_step\b.*$`).FindAllString(scrapeMetrics(t, a), -1)
			return len(lines) > 0
		})
		s.addMetrics(strings.Join(lines, "\n"))
	}

	net.Router.Run(binary, "middlebox", "apply", "6081", "7000-7009")
	return s.addJSON(t, "middlebox status", net.Router.Run(binary, "middlebox", "status", "--json"))
}

// addOutputOfTwoPaths records what only a tunnel with several paths shows.
func (s surface) addOutputOfTwoPaths(t *testing.T, binary string) {
	net := newNetwork(t)
	a, _ := net.startTwoPaths(lab.Binary(binary), lab.SetDaemon("metrics_listen", metricsAddress))
	var scrape string
	lab.Wait(t, lab.Patience, "the round trip of a path", func() bool {
		scrape = scrapeMetrics(t, a)
		return strings.Contains(scrape, "udptund_tunnel_path_rtt_seconds{")
	})
	ofPaths := regexp.MustCompile(`(?m)^(# TYPE )?udptund_tunnel_path_.*$`)
	s.addMetrics(strings.Join(ofPaths.FindAllString(scrape, -1), "\n"))
	s.addJSON(t, "status of two paths", outputOf(t, a, "status", "--json"))
	// Whether a report comes depends on which daemon starts first. The other scenario guards those fields.
	maps.DeleteFunc(s, func(name, _ string) bool {
		return strings.HasPrefix(name, "status of two paths") && strings.Contains(name, ".icmp.")
	})
}

var (
	metricType   = regexp.MustCompile(`(?m)^# TYPE (udptund_\w+) (\w+)$`)
	metricSeries = regexp.MustCompile(`(?m)^(udptund_\w+)\{(.*)\} `)
	metricLabel  = regexp.MustCompile(`(\w+)="([^"]*)"`)
)

// addMetrics records each family's type, its label names, and the label values that queries select by.
// An added label is a break too: it changes which series match in a query that joins two families.
func (s surface) addMetrics(scrape string) {
	for _, family := range metricType.FindAllStringSubmatch(scrape, -1) {
		s["metric "+family[1]] = family[2]
	}
	for _, series := range metricSeries.FindAllStringSubmatch(scrape, -1) {
		var names []string
		for _, label := range metricLabel.FindAllStringSubmatch(series[2], -1) {
			names = append(names, label[1])
			if slices.Contains([]string{"direction", "result", "cause", "kind"}, label[1]) {
				s["series "+series[1]+"{"+label[0]+"}"] = ""
			}
		}
		s["the labels of "+series[1]] = strings.Join(names, ",")
	}
}
