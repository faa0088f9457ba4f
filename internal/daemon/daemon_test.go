package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/daemon/config"
	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

const patience = 10 * time.Second

// fakeEndpoint holds a Config, and refuses one whose last tunnel is named "taken".
type fakeEndpoint struct {
	sync.Mutex
	cfg    tunnel.Config
	log    hclog.Logger
	closed bool
}

func (e *fakeEndpoint) Reload(cfg tunnel.Config) error {
	e.Lock()
	defer e.Unlock()
	if cfg.Tunnels[len(cfg.Tunnels)-1].Name == "taken" {
		return errors.New("the name is taken")
	}
	e.cfg = cfg
	return nil
}

func (e *fakeEndpoint) Status() (status tunnel.Status) {
	e.Lock()
	defer e.Unlock()
	for _, spec := range e.cfg.Tunnels {
		status.Tunnels = append(status.Tunnels, tunnel.TunnelStatus{Name: spec.Name})
	}
	return status
}

func (e *fakeEndpoint) ProbePath(_ context.Context, name string, _ int) (tunnel.Diagnosis, error) {
	return tunnel.Diagnosis{Name: name}, nil
}

func (e *fakeEndpoint) ProbePeer(_ context.Context, name string, peer netip.Addr) (tunnel.Diagnosis, error) {
	return tunnel.Diagnosis{Name: name, Remote: peer.String()}, nil
}

func (e *fakeEndpoint) Close() error {
	e.closed = true
	return nil
}

// fixture is a running daemon.
type fixture struct {
	*testing.T
	control.Client
	dir      string
	endpoint fakeEndpoint
	hangups  chan os.Signal
	stop     func() error
}

func start(t *testing.T, settings string, tunnels ...string) *fixture {
	t.Helper()
	f := &fixture{T: t, dir: t.TempDir(), hangups: make(chan os.Signal)}
	f.Socket = filepath.Join(f.dir, "s")
	f.write(settings, tunnels...)
	log, err := os.Create(filepath.Join(f.dir, "log"))
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error, 1)
	go func() {
		defer log.Close()
		done <- Run(ctx, Options{
			ConfigPath: filepath.Join(f.dir, "config.toml"), Version: "1.2.3", Log: log, Hangups: f.hangups,
			Start: func(_ *store.Store, cfg tunnel.Config, log hclog.Logger) (Endpoint, func(context.Context) error, error) {
				f.endpoint.log = log
				return &f.endpoint, func(context.Context) error { return nil }, f.endpoint.Reload(cfg)
			},
		})
	}()
	f.stop = sync.OnceValue(func() error { cancel(); return <-done })
	t.Cleanup(func() { _ = f.stop() })
	f.waitFor("an answer", func() bool { return f.running() != "" })
	return f
}

// write replaces the file. Each tunnel is "NAME VNI".
func (f *fixture) write(settings string, tunnels ...string) {
	text := "[daemon]\ncontrol_socket = \"s\"\n" + settings + "\n"
	for _, t := range tunnels {
		name, vni, _ := strings.Cut(t, " ")
		text += fmt.Sprintf("[[tunnel]]\nname = %q\nremote = \"fd00::1\"\nvni = %s\n", name, vni)
	}
	if err := os.WriteFile(filepath.Join(f.dir, "config.toml"), []byte(text), 0o600); err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) running() string {
	status, _ := f.Status(f.Context(), control.Query{})
	var names []string
	for _, t := range status.Tunnels {
		names = append(names, t.Name)
	}
	return strings.Join(names, " ")
}

func (f *fixture) logged() string {
	text, _ := os.ReadFile(filepath.Join(f.dir, "log"))
	return string(text)
}

func (f *fixture) waitFor(what string, done func() bool) {
	f.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			f.Fatalf("waited in vain for %s; the log:\n%s", what, f.logged())
		}
	}
}

func (f *fixture) reload() control.Changes {
	f.Helper()
	changes, err := f.Reload(f.Context())
	if err != nil {
		f.Fatal(err)
	}
	return changes
}

// occupy listens on a port of its own, and returns the setting that names it.
func occupy(t *testing.T) (net.Listener, string) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	return listener, fmt.Sprintf("metrics_listen = %q\n", listener.Addr())
}

func listening(address net.Addr) bool {
	conn, err := net.Dial("tcp", address.String())
	if err == nil {
		conn.Close()
	}
	return err == nil
}

func TestReloadReportsWhatChanged(t *testing.T) {
	f := start(t, "", "same 1", "moved 2", "gone 3")
	f.write("log_level = \"debug\"\n[zero_checksum]\nsend_ports = [6081]", "same 1", "moved 4", "new 5")

	want := control.Changes{
		Added: []string{"new"}, Changed: []string{"moved"}, Removed: []string{"gone"},
		Unchanged: 1, Settings: []string{"log_level", "send_ports"},
	}
	got := f.reload()
	got.Interruptions = nil // The tests of the dry run judge those.
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got := f.running(); got != "same moved new" {
		t.Errorf("running %q", got)
	}
	if !f.endpoint.log.IsDebug() {
		t.Error("the endpoint's log level did not change")
	}
}

func TestFailedReloadChangesNothing(t *testing.T) {
	_, busyPort := occupy(t)
	free, freePort := occupy(t)
	free.Close()
	f := start(t, "", "tun0 1")
	for _, c := range []struct{ settings, tunnel, want string }{
		{"nonsense", "tun1 1", "config.toml:4"},
		{`log_format = "json"`, "tun1 1", `log_format = "json" needs a restart`},
		{busyPort, "tun1 1", "metrics_listen"},
		{freePort, "taken 1", "the name is taken"},
	} {
		f.write("log_level = \"debug\"\n"+c.settings, c.tunnel)
		_, err := f.Reload(t.Context())
		if err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), "still running") {
			t.Errorf("got %v, want %q", err, c.want)
		}
		if f.running() != "tun0" || f.endpoint.log.IsDebug() || listening(free.Addr()) {
			t.Errorf("after %q, part of the file was applied", c.want)
		}
	}
	f.write("", "tun0 1")
	if got := f.reload(); !reflect.DeepEqual(got, control.Changes{Unchanged: 1}) {
		t.Errorf("the first file now differs: %+v", got)
	}
}

func TestReloadRefusesATruncatedFile(t *testing.T) {
	f := start(t, "", "tun0 1")
	if err := os.Truncate(filepath.Join(f.dir, "config.toml"), 0); err != nil {
		t.Fatal(err)
	}
	if _, err := f.Reload(t.Context()); err == nil || !strings.Contains(err.Error(), "is empty") || f.running() != "tun0" {
		t.Errorf("got %v, and %q runs", err, f.running())
	}
}

func TestMetricsPortThatIsTakenAtStartIsAwaited(t *testing.T) {
	taken, setting := occupy(t)
	f := start(t, setting, "tun0 1")
	if f.running() != "tun0" {
		t.Fatalf("%q runs", f.running())
	}

	taken.Close()

	lab.Wait(t, lab.Patience, "the metrics", func() bool { return listening(taken.Addr()) })
}

func TestMetricsMoveAndStopOnReload(t *testing.T) {
	first, firstPort := occupy(t)
	second, secondPort := occupy(t)
	first.Close()
	second.Close()
	f := start(t, "", "tun0 1")
	for _, setting := range []string{firstPort, firstPort, secondPort, ""} {
		f.write(setting, "tun0 1")
		f.reload()
		if listening(first.Addr()) != (setting == firstPort) || listening(second.Addr()) != (setting == secondPort) {
			t.Errorf("with %q, the wrong ports are open", setting)
		}
	}
}

func TestHangupsAreLoggedAsJSON(t *testing.T) {
	const asJSON = `log_format = "json"`
	f := start(t, asJSON, "tun0 1")
	f.write(asJSON, "tun0 1", "tun1 2")
	f.hangups <- syscall.SIGHUP
	f.waitFor("the reload", func() bool { return strings.Contains(f.logged(), "added tun1") })
	f.write("bad\nworse")
	f.hangups <- syscall.SIGHUP
	f.waitFor("the failure", func() bool { return strings.Contains(f.logged(), "reload failed") })

	if err := f.stop(); err != nil || !f.endpoint.closed {
		t.Errorf("stopping gave %v; closed is %v", err, f.endpoint.closed)
	}
	for line := range strings.Lines(f.logged()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("not JSON: %s", line)
		}
	}
}

func TestSecondDaemonNeverStartsAnEndpoint(t *testing.T) {
	f := start(t, "", "tun0 1")
	err := Run(t.Context(), Options{
		ConfigPath: filepath.Join(f.dir, "config.toml"),
		Start: func(*store.Store, tunnel.Config, hclog.Logger) (Endpoint, func(context.Context) error, error) {
			return nil, nil, errors.New("it started")
		},
	})
	if err == nil || !strings.Contains(err.Error(), "already running") || f.running() != "tun0" {
		t.Fatalf("got %v", err)
	}
}

// listenAsManager stands in for systemd. The function waits for a notification that holds text.
func listenAsManager(t *testing.T, watchdogMicroseconds string) func(text string, wait time.Duration) bool {
	path := filepath.Join(t.TempDir(), "n")
	manager, err := net.ListenPacket("unixgram", path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { manager.Close() })
	t.Setenv("NOTIFY_SOCKET", path)
	t.Setenv("WATCHDOG_USEC", watchdogMicroseconds)
	return func(text string, wait time.Duration) bool {
		_ = manager.SetReadDeadline(time.Now().Add(wait))
		for message := make([]byte, 256); ; {
			n, _, err := manager.ReadFrom(message)
			if err != nil || strings.Contains(string(message[:n]), text) {
				return err == nil
			}
		}
	}
}

func TestWatchdogStarvesWhileTheEndpointIsStuck(t *testing.T) {
	const timeout = 40 * time.Millisecond
	received := listenAsManager(t, fmt.Sprint(timeout.Microseconds()))
	fedWithin := func(wait time.Duration) bool { return received("WATCHDOG=1\n", wait) }
	f := start(t, "", "tun0 1")
	if !fedWithin(patience) {
		t.Fatal("the watchdog is not fed")
	}

	func() {
		f.endpoint.Lock()
		defer f.endpoint.Unlock()
		f.waitFor("the feeding to stop", func() bool { return !fedWithin(10 * timeout) })
	}()
	if !fedWithin(patience) {
		t.Fatal("the feeding did not resume")
	}
}

func TestStatusLineFollowsTheTunnelsBetweenFeeds(t *testing.T) {
	for _, watchdog := range []string{"", "60000000"} {
		received := listenAsManager(t, watchdog)
		f := start(t, "", "tun0 1")
		if !received("STATUS=1 tunnel", patience) {
			t.Fatal("no status line came")
		}

		_ = f.endpoint.Reload(tunnel.Config{Tunnels: make([]tunnel.Spec, 2)})

		if !received("STATUS=2 tunnels", patience) {
			t.Errorf("with WATCHDOG_USEC=%s, the status line is stale", watchdog)
		}
	}
}

func TestJournalGetsPrioritiesAndNoSecondTimestamp(t *testing.T) {
	var text, asJSON strings.Builder
	log := newLogger(config.Daemon{LogLevel: "debug"}, Journal{&text})
	log.Debug("a")
	log.Info("b")
	log.Warn("c")
	log.Error("d\ne")
	if want := "<7>[DEBUG] a\n<6>[INFO]  b\n<4>[WARN]  c\n<3>[ERROR] d\n<3>e\n"; text.String() != want {
		t.Errorf("got %q, want %q", &text, want)
	}

	newLogger(config.Daemon{LogFormat: "json"}, Journal{&asJSON}).Warn("c")
	if line, ok := strings.CutPrefix(asJSON.String(), "<4>"); !ok || !json.Valid([]byte(line)) || !strings.Contains(line, "@timestamp") {
		t.Errorf("got %q", &asJSON)
	}
}

func TestOnlyErrorsOfTheFileAreConfigErrors(t *testing.T) {
	fail := func(*store.Store, tunnel.Config, hclog.Logger) (Endpoint, func(context.Context) error, error) {
		return nil, nil, errors.New("the name is taken")
	}
	for text, want := range map[string]bool{
		"nonsense": true,
		"[daemon]\ncontrol_socket = 'config.toml'":   true,
		"[daemon]\ncontrol_socket = 'config.toml/s'": true,
		"[daemon]\ncontrol_socket = 's'":             false,
	} {
		path := filepath.Join(t.TempDir(), "config.toml")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := Run(t.Context(), Options{ConfigPath: path, Start: fail}); err == nil || errors.As(err, new(ConfigError)) != want {
			t.Errorf("%q: got %#v", text, err)
		}
	}
}

func TestServiceCommandsFindTheSocket(t *testing.T) {
	t.Setenv("RUNTIME_DIRECTORY", t.TempDir()+":/another")
	t.Setenv("MAINPID", fmt.Sprint(os.Getpid()))
	f := start(t, "", "tun0 1")

	if socket, _ := control.ServiceSocket(); socket != f.Socket {
		t.Errorf("got %q, want %q", socket, f.Socket)
	}
	_ = f.stop()
	if socket, ok := control.ServiceSocket(); ok {
		t.Errorf("%s is still advertised", socket)
	}
}
