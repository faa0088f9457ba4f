package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

const metricsAddress = "[::1]:9681"

// scrapeMetrics fetches /metrics inside a daemon's host.
func scrapeMetrics(t *testing.T, d *lab.Daemon) string {
	t.Helper()
	var conn net.Conn
	must(t, d.Do(func() (err error) {
		conn, err = net.Dial("tcp", metricsAddress)
		return err
	}))
	defer conn.Close()
	fmt.Fprint(conn, "GET /metrics HTTP/1.0\r\n\r\n")
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	must(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(t, err)
	return string(body)
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	cmd := exec.Command("promtool", args...)
	cmd.Stdin = strings.NewReader(input)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %v: %v\n%s", args, err, output)
	}
}

func TestMetricsFollowTheTunnelAndPassPromtool(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(lab.SetDaemon("metrics_listen", metricsAddress))
	net.RequireTransfer(a, b)
	healthy := scrapeMetrics(t, a)
	requireText(t, healthy, `udptund_tunnel_up{tunnel="tun0"} 1`, `udptund_tunnel_sending_zero{tunnel="tun0"} 1`,
		`udptund_tunnel_mtu_bytes{tunnel="tun0"} 1444`, "udptund_last_reload_successful 1", "go_goroutines", "process_open_fds")
	if sent := regexp.MustCompile(`udptund_tunnel_bytes_total\{direction="tx",tunnel="tun0"\} 2\.\d+e\+06`); !sent.MatchString(healthy) {
		t.Errorf("two mebibytes were sent, but:\n%s", healthy)
	}

	net.Router.DropZeroFrom(a)
	b.Inject(lab.Outer(b, a, lab.Geneve(99, lab.TypeIPv6, make([]byte, 40))))
	a.WriteFile("config.toml", "broken")
	requireFailure(t, a.Command("reload"))
	a.WaitReason("path_drops_zero")
	a.WaitDrops("unknown_vni", 1)

	troubled := scrapeMetrics(t, a)
	requireText(t, troubled, `udptund_tunnel_sending_zero{tunnel="tun0"} 0`, `reason="path_drops_zero"`,
		`udptund_tunnel_drops_total{cause="unknown_vni",tunnel="tun0"} 1`, "udptund_last_reload_successful 0")
	net.admitOnlyWhatTheFirewallTagged()
	lab.StartLegFlows(a, b)
	a.WaitFor(lab.Patience, "a step", func(s tunnel.TunnelStatus) bool { return s.Step == "socket" })
	troubled = scrapeMetrics(t, a)
	requireText(t, troubled, `udptund_tunnel_step{step="socket",tunnel="tun0"} 1`, `udptund_tunnel_loss_ratio{direction="tx",tunnel="tun0"}`)
	promtool(t, troubled, "check", "metrics")
}

func TestMetricsOnTheTunnelsOwnAddressKeepNothingFromStarting(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	address := netip.AddrPortFrom(n.A.Inner6, 9681).String()

	_, b := n.StartPair(lab.Only(n.A, lab.SetDaemon("metrics_listen", address)))

	lab.Wait(t, lab.Patience, "the metrics", func() bool {
		return b.Do(func() error {
			conn, err := net.DialTimeout("tcp", address, time.Second)
			if err == nil {
				err = conn.Close()
			}
			return err
		}) == nil
	})
}
