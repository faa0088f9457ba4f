package e2e

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func storedFile(t *testing.T, d *lab.Daemon, prefix string) *os.File {
	t.Helper()
	for _, s := range d.Manager.Stored() {
		if strings.HasPrefix(s.Name, prefix) {
			return s.File
		}
	}
	t.Fatalf("no descriptor's name starts with %q", prefix)
	return nil
}

// storeRecord replaces the record with one that is whole, and has this text.
func storeRecord(t *testing.T, d *lab.Daemon, text string) {
	t.Helper()
	s := new(store.Store)
	file, err := s.NewFile(store.Record, []byte(text))
	must(t, err)
	defer file.Close()
	item, err := s.Copy(s.Names()[0])
	must(t, err)
	copied := os.NewFile(uintptr(item.FDs[0]), "record")
	defer copied.Close()
	d.Manager.Swap("r", copied)
}

func TestWhatCannotBeAdoptedStartsAfresh(t *testing.T) {
	t.Parallel()
	swap := func(prefix string) func(*testing.T, *lab.Daemon) {
		return func(t *testing.T, d *lab.Daemon) {
			null, err := os.Open(os.DevNull)
			must(t, err)
			defer null.Close()
			d.Manager.Swap(prefix, null)
		}
	}
	for name, c := range map[string]struct {
		spoil       func(*testing.T, *lab.Daemon)
		logs        string
		keepsDevice bool
	}{
		"a damaged record": {func(t *testing.T, d *lab.Daemon) {
			must(t, unix.Ftruncate(int(storedFile(t, d, "r").Fd()), 30))
		}, "no copy of it is whole", true},
		"a later record": {func(t *testing.T, d *lab.Daemon) { storeRecord(t, d, `{"version": 2, "paths": 7}`) }, "from a later version", true},
		"an impossible path": {func(t *testing.T, d *lab.Daemon) {
			storeRecord(t, d, `{"version": 1, "paths": [{"local": "[2001:db8:a::1]:6081", "remote": "[2001:db8:b::1]:6081", "up": true, "mtu": 7}]}`)
		}, "MTU is out of range", true},
		"two deaths": {func(t *testing.T, d *lab.Daemon) {
			_, err := storedFile(t, d, "r").WriteAt([]byte{2}, 0)
			must(t, err)
		}, "two daemons have died", false},
		"no record":      {swap("r"), "record is discarded", true},
		"no hash key":    {swap("k"), "hash key is damaged", true},
		"no device":      {swap("t"), "not a TUN or TAP device", false},
		"one socket":     {swap("u7."), "sockets are missing", true},
		"no maps":        {swap("m"), "not what their names say", true},
		"no counters":    {swap("m2"), "not what their names say", true},
		"no device link": {swap("o"), "not what their names say", true},
		"no engine link": {swap("e"), "not what their names say", true},
		"no namespace":   {swap("n"), "not what their names say", true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := newNetwork(t, wireLinks)
			a, b := net.StartZeroPair(lab.Only(net.A, lab.Managed(), lab.Wrap("env", "GOMAXPROCS=2")))
			net.requireKernelCarries(a, b)
			index := a.Link(lab.Device).Attrs().Index
			stored := len(a.Manager.Stored())
			a.Stop()
			c.spoil(t, a)

			a.Start()

			a.WaitOutput(c.logs)
			waitInKernel(zero, a, b)
			a.WaitReachable(b.Inner6)
			net.requireKernelCarries(a, b)
			net.requireKernelCarries(b, a)
			if kept := a.Link(lab.Device).Attrs().Index == index; kept != c.keepsDevice {
				t.Errorf("the device was kept: %v", kept)
			}
			lab.Wait(t, lab.Patience, "as many descriptors as before, and one engine", func() bool {
				return len(a.Manager.Stored()) == stored && strings.Count(a.Run("ip", "link"), "udptund-gro") == 1
			})
		})
	}
}

func takeAndHangUp(t *testing.T, socket string) error {
	old, err := control.Client{Socket: socket}.Replace(t.Context())
	if err != nil {
		return err
	}
	for _, it := range old.Items {
		it.Close()
	}
	old.Close()
	return old.Listener.Close()
}

func TestFailedReplacementDisturbsNothing(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		punctual(t)
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath))
		waitAllPortsProven(a)
		fail := func(wrapper []string, says string, edit lab.Option) func(*lab.Daemon) {
			return func(a *lab.Daemon) {
				a.Configure(edit)
				line := slices.Concat(wrapper, []string{udptund, "run", "--replace", "-c", a.ConfigPath})
				requireFailure(t, a.Exec(line[0], line[1:]...), says)
				a.Configure(keepFirstTunnel, lab.Set("mtu", nil))
			}
		}

		net.requireSeamless(a, b,
			fail(nil, "config.toml:", lab.Set("mtu", "large")),
			fail(nil, "the name is taken", lab.Options(lab.AddTunnel(lab.Table{"name": "new", "vni": 2}), lab.AddTunnel(lab.Table{"name": lab.Uplink, "vni": 3}))),
			fail([]string{"unshare", "--net"}, "another network namespace", lab.Options()),
			func(a *lab.Daemon) {
				// This successor takes the descriptors, and dies.
				must(t, a.Do(func() error { return takeAndHangUp(t, a.Socket) }))
				a.WaitOutput("this one goes on")
				a.Reload()
			})
		if a.HasLink("new") {
			t.Error("a device of the failed daemon's is left")
		}
	})
}

func TestReplaceStartsWithNoDaemonAndLeavesAnOldOneAlone(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a := net.Prepare(net.A)
	b := net.Start(net.B, lab.Binary(releasedBinary(t, "0.2.0")))
	a.Launch("--replace")
	b.WaitState("up")
	since := time.Now()

	requireFailure(t, b.Exec(udptund, "run", "--replace", "-c", b.ConfigPath), "too old to hand over", "runs as before")

	net.RequireTransfer(a, b)
	requireUnchangedSince(t, since, b)
}

func TestOnlyRootAndTheDaemonsUserMayReplaceIt(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a := net.Start(net.A)
	// The socket's permissions are the first guard, and this is about the second.
	for _, path := range []string{a.Dir, a.ConfigPath, a.Socket} {
		must(t, os.Chmod(path, 0o777))
	}

	line := append(asNobodyWith("CAP_NET_ADMIN"), udptund, "run", "--replace", "-c", a.ConfigPath)
	requireFailure(t, a.Exec(line[0], line[1:]...), "only root and the daemon's own user")

	a.Status()
	if !a.Running() {
		t.Error("the daemon has gone")
	}
}

func TestRecordHoldsNoKey(t *testing.T) {
	t.Parallel()
	const secret = "a key of sixteen or more letters"
	net := newNetwork(t)
	a, _ := net.StartZeroPair(lab.Managed(), sharedKeys(t, secret))
	a.Stop()

	s := new(store.Store)
	s.Inherit([]store.Item{{Name: "r.1", FDs: []int{int(storedFile(t, a, "r").Fd())}}})
	text, err := s.InheritedFile(store.Record).Read()

	must(t, err)
	if !strings.Contains(string(text), `"reason":"validated"`) || strings.Contains(string(text), secret) || strings.Contains(string(text), "key") {
		t.Errorf("the record is %s", text)
	}
}
