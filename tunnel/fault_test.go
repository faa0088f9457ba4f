package tunnel_test

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// isolated reports whether the test is in a throwaway namespace, with two addresses on loopback. If it
// is not, it has been run again in one, because an Endpoint works in its process's namespace.
func isolated(t *testing.T) bool {
	const variable = "UDPTUND_TEST_INSIDE"
	if os.Getenv(variable) != "" {
		return true
	}
	host := lab.NewHost(t, "host")
	host.AddAddress("lo", "2001:db8::1/128")
	host.AddAddress("lo", "2001:db8::2/128")
	host.SetMTU("lo", 1500)
	host.Run("env", variable+"=1", os.Args[0], "-test.run=^"+t.Name()+"$")
	return false
}

// loopedPair is both ends of a tunnel.
func loopedPair() tunnel.Config {
	near, far := tunnel.NewSpec("near", "2001:db8::2"), tunnel.NewSpec("far", "2001:db8::1")
	near.Local, far.Local = netip.MustParseAddr(far.Remote), netip.MustParseAddr(near.Remote)
	return tunnel.Config{Tunnels: []tunnel.Spec{near, far}}
}

func startEmpty(t *testing.T) *tunnel.Endpoint {
	e, err := tunnel.Start(tunnel.Config{}, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = e.Close() })
	return e
}

// failingSystem cannot start to read a port until it is mended.
type failingSystem struct {
	system.System
	mended atomic.Bool
}

type failingPort struct {
	system.Port
	mended *atomic.Bool
}

func (s *failingSystem) OpenPort(key system.PortKey, isTunnelPort bool) (system.Port, error) {
	p, err := s.System.OpenPort(key, isTunnelPort)
	return failingPort{p, &s.mended}, err
}

func (p failingPort) Read() error {
	if !p.mended.Load() {
		return errNoRoom
	}
	return p.Port.Read()
}

func startWithFailingPorts(t *testing.T) (*tunnel.Endpoint, *failingSystem) {
	failing := new(failingSystem)
	e, err := tunnel.StartOn(func(o system.Options) (_ system.System, err error) {
		failing.System, err = system.Open(o)
		return failing, err
	}, tunnel.Config{}, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = e.Close() })
	return e, failing
}

func TestWhatArrivesBeforeAPortIsServedIsNeverRead(t *testing.T) {
	if !isolated(t) {
		return
	}
	e, ports := startWithFailingPorts(t)
	_ = e.Reload(loopedPair())
	stranger, err := net.Dial("udp6", "[2001:db8::1]:6081")
	if err != nil {
		t.Fatal(err)
	}
	defer stranger.Close()
	sendJunk := func(datagrams int) {
		for range datagrams {
			_, _ = stranger.Write([]byte("junk"))
		}
	}
	refused := func() (count uint64) {
		for _, port := range e.Status().Ports {
			for _, n := range port.Drops {
				count += n
			}
		}
		return count
	}
	sendJunk(5)

	ports.mended.Store(true)
	lab.Wait(t, lab.Patience, "the tunnel", func() bool { return e.Status().Tunnels[0].State == "up" })
	sendJunk(1)

	lab.Wait(t, lab.Patience, "a refusal", func() bool { return refused() > 0 })
	if count := refused(); count != 1 {
		t.Errorf("%d datagrams were read, and only one came once the port was served", count)
	}
}

func TestReloadSaysWhatItCouldNotApply(t *testing.T) {
	if !isolated(t) {
		return
	}
	e, cfg := startEmpty(t), loopedPair()
	cfg.Tunnels[1].Mode = tunnel.ModeTAP
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}}
	if err := errors.Join(e.Reload(cfg), netlink.LinkAdd(bridge), os.WriteFile("/proc/sys/net/ipv6/conf/near/disable_ipv6", []byte("1"), 0)); err != nil {
		t.Fatal(err)
	}
	// A device that another sits on cannot join a bridge.
	far, err := netlink.LinkByName("far")
	if err == nil {
		err = netlink.LinkAdd(&netlink.Macvlan{LinkAttrs: netlink.LinkAttrs{Name: "upper", ParentIndex: far.Attrs().Index}})
	}
	if err != nil {
		t.Fatal(err)
	}

	cfg.Tunnels[0].Addresses, cfg.Tunnels[0].MTU = []netip.Prefix{netip.MustParsePrefix("fd77::1/64")}, 1300
	cfg.Tunnels[1].Bridge = "br0"
	err = e.Reload(cfg)

	if !errors.Is(err, tunnel.ErrPartial) || !strings.Contains(err.Error(), `"near": add address fd77::1/64`) || !strings.Contains(err.Error(), `"far": join bridge br0`) {
		t.Errorf("the reload says: %v", err)
	}
	if mtu := e.Status().Tunnels[0].MTU; mtu != 1300 {
		t.Errorf("the rest is not in force: the MTU is %d", mtu)
	}
}
