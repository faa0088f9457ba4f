package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/tunnel"
)

// fixedDaemon answers nothing but a status.
type fixedDaemon struct {
	control.Daemon
	status control.Status
}

func (d fixedDaemon) Status() control.Status { return d.status }

// serveStatus returns a function that runs a command line against a daemon with this status.
func serveStatus(t *testing.T, status control.Status) func(line string) (string, error) {
	t.Helper()
	socket := filepath.Join(t.TempDir(), "s")
	listener, err := control.Listen(socket)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() { control.Serve(ctx, listener, fixedDaemon{status: status}) })
	t.Cleanup(func() { cancel(); serving.Wait(); listener.Close() })
	return func(line string) (string, error) {
		return execute(strings.Split(strings.ReplaceAll(line, "SOCKET", "--socket="+socket), " ")...)
	}
}

// largeFleet has one tunnel that loses 3%, and among 10,000 peers one that is down and one that has fallen back.
func largeFleet() (status control.Status) {
	up := tunnel.Condition{State: "up"}
	status.Tunnels = []tunnel.TunnelStatus{
		{Name: "site1", Condition: up}, {Name: "site2", Condition: up}, {Name: "lossy", Condition: up, Loss: tunnel.Loss{Tx: new(0.03)}},
	}
	peers := make([]tunnel.OverlayPeerStatus, 10000)
	for i := range peers {
		peers[i] = tunnel.OverlayPeerStatus{Remote: fmt.Sprint("fd00::", i+1), State: "up"}
	}
	peers[6999].Reason = "path_drops_zero"
	peers[8999].State = "down"
	status.Overlays = []tunnel.OverlayStatus{{Name: "fabric", Active: true, Peers: peers}}
	return status
}

func TestStatusOfALargeFleet(t *testing.T) {
	run := serveStatus(t, largeFleet())
	for _, c := range []struct {
		line      string
		want, not string // separated by |
		err       error
	}{
		{"status", "site1|fd00::7000|fd00::9000|9998 healthy", "fd00::5", nil},
		{"status fabric", "fd00::9000|9998 healthy", "site1|fd00::5", nil},
		{"status --all", "fd00::5 |fd00::10000", "Not listed", nil},
		{"status --json", `"fd00::5"|"fd00::10000"`, "peer_totals", nil},
		{"status fabric fd00:0::5", "fabric fd00::5: up", "fd00::9000|Not listed", nil},
		{"status site1", "site1: up|Recent changes", "site2|fabric", nil},
		{"status site*", "site1: up|site2: up", "lossy|fabric|Recent changes", nil},
		{"status --problems", "lossy|fd00::9000|2 problems", "site1|fd00::7000", errProblems},
		{"status --problems --json", "lossy|fd00::9000", "site1|fd00::7000|peer_totals", errProblems},
		{"status --problems site*", "No problems", "site1", nil},
		{"status --problems --json site*", `"tunnels": []|"overlays": []`, "site1", nil},
		{"status --problems fabric fd00::7000", "No problems", "fd00::9000", nil},
		{"__complete probe SOCKET ", "site1\n|fabric\n", "fd00", nil},
		{"__complete probe SOCKET fabric ", "fd00::5\n", "site1", nil},
	} {
		line := c.line
		if !strings.Contains(line, "SOCKET") {
			line += " SOCKET"
		}
		out, err := run(line)
		if !errors.Is(err, c.err) || strings.Contains(line, "--json") && !json.Valid([]byte(out)) {
			t.Errorf("%s: got %v, with %.300s", c.line, err, out)
		}
		for want := range strings.SplitSeq(c.want, "|") {
			if !strings.Contains(out, want) {
				t.Errorf("%s lacks %q: %.1000s", c.line, want, out)
			}
		}
		for not := range strings.SplitSeq(c.not, "|") {
			if strings.Contains(out, not) {
				t.Errorf("%s has %q: %.1000s", c.line, not, out)
			}
		}
	}
}

func TestRefusedConfigFileIsAProblem(t *testing.T) {
	run := serveStatus(t, control.Status{ConfigError: "line 3 is wrong"})
	for _, line := range []string{"status --problems SOCKET", "status --problems --json SOCKET"} {
		if out, err := run(line); !errors.Is(err, errProblems) || !strings.Contains(out, "line 3 is wrong") {
			t.Errorf("%s: got %q, %v", line, out, err)
		}
	}
}
