package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/tunnel"
)

// twoTunnels is a Daemon whose probes last until they are cancelled.
type twoTunnels struct{ probing, cancelled chan struct{} }

func (twoTunnels) Status() Status {
	history := []tunnel.Change{{Cause: "started"}}
	return Status{Version: "1.2.3", Status: tunnel.Status{
		Tunnels: []tunnel.TunnelStatus{
			{Name: "tun0", Local: "fd00::1", Port: 6081, History: history},
			{Name: "tun1", Local: "fd00::1", Port: 7000, History: history},
		},
		Ports: []tunnel.PortStatus{{Local: "fd00::1", Port: 6081}, {Local: "fd00::1", Port: 7000}},
	}}
}

func (twoTunnels) DryRun() (Changes, error) { return Changes{}, nil }

func (twoTunnels) Reload() (Changes, error) { return Changes{}, errors.New("line 3 is wrong") }

func (twoTunnels) HandOver(*Successor) error { return errors.New("not now") }

func (d twoTunnels) Probe(ctx context.Context, _ string, _ int) (tunnel.Diagnosis, error) {
	close(d.probing)
	<-ctx.Done()
	close(d.cancelled)
	return tunnel.Diagnosis{}, ctx.Err()
}

func (twoTunnels) ProbePeer(_ context.Context, name string, peer netip.Addr) (tunnel.Diagnosis, error) {
	return tunnel.Diagnosis{Name: name, Remote: peer.String()}, nil
}

func socketPath(t *testing.T) string { return filepath.Join(t.TempDir(), "s") }

// serve returns a client of a new server, and a function that stops the server.
func serve(t *testing.T, daemon Daemon) (Client, func()) {
	t.Helper()
	client := Client{socketPath(t)}
	listener, err := Listen(client.Socket)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() { Serve(ctx, listener, daemon) })
	stop := func() { cancel(); serving.Wait(); listener.Close() }
	t.Cleanup(stop)
	return client, stop
}

func requireError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got error %v, want one with %q", err, want)
	}
}

func TestStatusIsNarrowedByTheQuery(t *testing.T) {
	client, _ := serve(t, twoTunnels{})

	all, err := client.Status(t.Context(), Query{})
	if err != nil || all.Version != "1.2.3" || len(all.Tunnels) != 2 || len(all.Tunnels[0].History) != 1 {
		t.Fatalf("all: %+v, %v", all, err)
	}
	one, err := client.Status(t.Context(), Query{Name: "tun1", NoHistory: true})
	if err != nil || len(one.Tunnels) != 1 || len(one.Tunnels[0].History) != 0 || len(one.Ports) != 1 || one.Ports[0].Port != 7000 {
		t.Fatalf("one: %+v, %v", one, err)
	}
}

func TestEmptyStatusHasVersionFirstAndNoNulls(t *testing.T) {
	status, _ := narrow(Status{Version: "1.2.3"}, Query{})
	got, _ := json.Marshal(status)
	if want := `{"version":"1.2.3","tunnels":[],"overlays":[],"ports":[],"udp_checksum_errors":0}`; string(got) != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}

func TestErrorsReachTheClient(t *testing.T) {
	client, stop := serve(t, twoTunnels{})

	_, err := client.Status(t.Context(), Query{Name: "tun9"})
	requireError(t, err, `no tunnel is named "tun9"`)
	_, err = client.Probe(t.Context(), "tun9", 0)
	requireError(t, err, `no tunnel is named "tun9"`)
	_, err = client.Reload(t.Context())
	requireError(t, err, "line 3 is wrong")

	stop()
	_, err = client.Status(t.Context(), Query{})
	requireError(t, err, "no daemon is running")
}

func TestBadRequestsAreAnswered(t *testing.T) {
	client, _ := serve(t, twoTunnels{})
	for request, want := range map[string]string{
		"hello\n":             "not one JSON object",
		`{"command":"dance"}`: "does not know the command",
		`{"command":"` + strings.Repeat("x", maxRequestBytes): "not one JSON object",
	} {
		conn, err := net.Dial("unix", client.Socket)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := io.WriteString(conn, request); err != nil {
			t.Fatal(err)
		}
		var reply response[any]
		if err := json.NewDecoder(conn).Decode(&reply); err != nil || !strings.Contains(reply.Error, want) {
			t.Errorf("%.20q: got %+v, %v; want %q", request, reply, err, want)
		}
		conn.Close()
	}
}

func TestProbeEndsWhenItsClientLeaves(t *testing.T) {
	daemon := twoTunnels{make(chan struct{}), make(chan struct{})}
	client, _ := serve(t, daemon)
	ctx, leave := context.WithCancel(t.Context())
	go func() { <-daemon.probing; leave() }()

	if _, err := client.Probe(ctx, "tun0", 0); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	select {
	case <-daemon.cancelled:
	case <-time.After(10 * time.Second):
		t.Fatal("the probe goes on")
	}
}

func TestSilentClientHoldsUpNeitherOthersNorExit(t *testing.T) {
	client, stop := serve(t, twoTunnels{})
	silent, err := net.Dial("unix", client.Socket)
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()

	start := time.Now()
	if _, err := client.Status(t.Context(), Query{}); err != nil {
		t.Fatal(err)
	}
	stop()
	if took := time.Since(start); took >= transferTimeout {
		t.Fatalf("waited %v for the silent client", took)
	}
}

func TestSocketIsPrivateWhateverTheUmask(t *testing.T) {
	defer unix.Umask(unix.Umask(0))
	client, stop := serve(t, twoTunnels{})
	info, err := os.Stat(client.Socket)
	if err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("got %v, %v", info, err)
	}
	stop()
	if _, err := os.Stat(client.Socket); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("the socket was left behind: %v", err)
	}
}

func TestOneOfManyDaemonsTakesAStaleSocket(t *testing.T) {
	path := socketPath(t)
	crashed, err := Listen(path)
	if err != nil {
		t.Fatal(err)
	}
	crashed.SetUnlinkOnClose(false)
	crashed.Close()

	results := make(chan error)
	const daemons = 8
	for range daemons {
		go func() {
			listener, err := Listen(path)
			if err == nil {
				t.Cleanup(func() { listener.Close() })
			}
			results <- err
		}()
	}
	started := 0
	for range daemons {
		if err := <-results; err == nil {
			started++
		} else if !errors.Is(err, errLive) {
			t.Error(err)
		}
	}
	if started != 1 {
		t.Fatalf("%d daemons started", started)
	}
}

func TestListenRefusesUnusablePaths(t *testing.T) {
	path := socketPath(t)
	if err := os.WriteFile(path, []byte("precious"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := Listen(path)
	requireError(t, err, "is not a socket")
	if kept, _ := os.ReadFile(path); string(kept) != "precious" {
		t.Fatal("the file was replaced")
	}
	_, err = Listen(path + strings.Repeat("x", maxPathBytes))
	requireError(t, err, "choose a shorter")
}

func FuzzReadRequest(f *testing.F) {
	f.Add([]byte(`{"command":"status","name":"tun0","no_history":true}`))
	f.Add(bytes.Repeat([]byte("["), 2*maxRequestBytes))
	f.Fuzz(func(t *testing.T, data []byte) {
		r := bytes.NewReader(data)
		req, err := readRequest(r)
		if read := len(data) - r.Len(); read > maxRequestBytes {
			t.Fatalf("read %d bytes", read)
		}
		if err != nil {
			return
		}
		if status, err := narrow(twoTunnels{}.Status(), req.Query); err == nil && len(status.Tunnels) == 0 {
			t.Fatalf("%+v gave neither a tunnel nor an error", req)
		}
	})
}
