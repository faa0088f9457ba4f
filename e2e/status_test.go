package e2e

import (
	"encoding/json"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func TestStatusTellsTheStoryOfAFallback(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, _ := net.StartZeroPair(addSpare, lab.SetDaemon("log_format", "json"))
	requireText(t, outputOf(t, a, "status"), "tun0: up", "spare0: up", "zero checksums (validated)")

	net.Router.DropZeroFrom(a)
	a.WaitReason("path_drops_zero")

	text := outputOf(t, a, "status", lab.Device)
	requireText(t, text, "calculated checksums (path_drops_zero)", "what to do", "udptund probe")
	if history := regexp.MustCompile(`(?s)Recent changes.*\(validated\).*\(path_drops_zero\)`); !history.MatchString(text) || strings.Contains(text, spareName) {
		t.Errorf("want one tunnel with its history:\n%s", text)
	}
	requireFailure(t, a.Command("status", "tun9"), `no tunnel is named "tun9"`)

	asJSON := outputOf(t, a, "status", "--json")
	var status tunnel.Status
	must(t, json.Unmarshal([]byte(asJSON), &status))
	version := strings.Fields(a.Run(udptund, "version"))[1]
	if !strings.HasPrefix(asJSON, "{\n  \"version\": \""+version+"\",") || status.Tunnels[1].Name != spareName || strings.Contains(asJSON, "null") {
		t.Errorf("want the version, then the tunnels in the file's order, and no null:\n%s", asJSON)
	}

	a.Stop()
	requireText(t, a.Output(), `"path_drops_zero"`)
	for line := range strings.Lines(a.Output()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("a line of the log is not JSON: %s", line)
		}
	}
}

func TestProblemsIsAHealthCheck(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	requireText(t, outputOf(t, a, "status", "--problems", "tun*"), "No problems")

	net.Router.Drop(lab.From(a), lab.Percent(4))
	lab.StartFlows(a, b, b.Inner6, steadyFlows)

	requireText(t, waitProblems(t, a), "up (!)", b.Addr.String(), "1 problem.")
	a.Stop()
	if result := a.Command("status", "--problems"); result.ExitCode != 1 {
		t.Errorf("with no daemon: %+v", result)
	}
}

// waitProblems waits until `status --problems` exits with its status for trouble, and returns what it printed.
func waitProblems(t *testing.T, d *lab.Daemon) string {
	t.Helper()
	var result lab.Result
	lab.Wait(t, lab.Patience, "a problem", func() bool {
		result = d.Command("status", "--problems")
		return result.ExitCode == 2
	})
	if result.Stderr != "" {
		t.Errorf("a problem is no error, but: %s", result.Stderr)
	}
	return result.Stdout
}

func TestStatusHasColourOnlyOnATerminal(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a := net.Start(net.A)
	onTerminal := func(noColor string) string {
		return a.Run("env", "TERM=xterm", "NO_COLOR="+noColor, "script", "-qec", udptund+" status --socket "+a.Socket, "/dev/null")
	}

	requireText(t, onTerminal(""), "\x1b[")
	for _, text := range []string{onTerminal("1"), outputOf(t, a, "status")} {
		if !strings.Contains(text, lab.Device) || strings.Contains(text, "\x1b") {
			t.Errorf("want plain text, got %q", text)
		}
	}
}

func TestWatchShowsLiveRatesAndOutlastsARestart(t *testing.T) {
	t.Parallel()
	a, b := newNetwork(t).StartZeroPair()
	watch := a.Spawn(exec.Command(udptund, "status", "--watch", "--interval", "500ms", "--socket", a.Socket))
	watch.WaitOutput(" 0/0 ")

	stream := lab.StartStream(a, b, b.Inner6, 500_000)
	sending := regexp.MustCompile(`tun0 +2001:db8:b::1 +up .* zero +[345](\.\d+)?M/`)
	lab.Wait(t, lab.Patience, "a rate near 4 Mb/s", func() bool { return sending.MatchString(watch.Output()) })
	must(t, stream.Stop())

	a.Stop()
	watch.WaitOutput(a.Socket) // in its complaint
	a.Configure(addSpare)
	a.Start()
	watch.WaitOutput(spareName)

	watch.Signal(syscall.SIGINT)
	must(t, watch.WaitExit(lab.Patience))
}

func TestStatusNamesWhyDataCannotBeSent(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartPair()
	a.Nft("table ip6 block { chain out { type filter hook output priority 0; udp dport 6081 @th,72,8 0 drop; }; }")

	lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{})

	requireNamedOnce(t, a, "send_failed", "send error operation not permitted", "firewall")
	if s := a.Tunnel(); s.State != "up" || s.SendError != "operation not permitted" {
		t.Errorf("%+v", s)
	}
}
