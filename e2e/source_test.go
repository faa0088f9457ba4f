package e2e

import (
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// These tests are of the local address that a tunnel takes when it is given none.

func sendsFrom(local string) func(tunnel.TunnelStatus) bool {
	return func(s tunnel.TunnelStatus) bool { return s.Local == local && s.State == "up" }
}

func TestDeprecatedAddressIsLeftOnceThePathFails(t *testing.T) {
	t.Parallel()
	const renumbered = "2001:db8:aa::1"
	net := newNetwork(t)
	a, b := net.StartZeroPair()
	net.Router.AddAddress("to-a", "2001:db8:aa::fe/64")
	a.AddAddress(lab.Uplink, renumbered+"/64")

	a.Run("ip", "address", "change", a.Addr.String()+"/64", "dev", lab.Uplink, "preferred_lft", "0")

	net.RequireTransfer(a, b)
	if s := a.Tunnel(); s.Local != a.Addr.String() {
		t.Errorf("a path that works was left for %s", s.Local)
	}

	net.Router.Drop(lab.From(a))
	b.Reload(lab.Set("remote", renumbered))

	a.WaitFor(lab.Patience, "the new address", sendsFrom(renumbered))
	net.RequireTransfer(a, b)
}

func TestInnerAddressNeverBecomesTheOuterSource(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	// The uplink keeps only a link-local address, and the site's prefix is on another link.
	net.Router.AddAddress("to-a", "fe80::fe/64")
	net.A.AddAddress(lab.Uplink, "fe80::1/64")
	net.A.DeleteAddress(lab.Uplink, net.A.Addr.String()+"/64")
	net.A.Run("ip", "-6", "route", "replace", "default", "via", "fe80::fe", "dev", lab.Uplink)
	net.Router.Run("ip", "route", "add", net.A.Addr.String(), "via", "fe80::1", "dev", "to-a")
	// Linux would choose this one, for the prefix that it shares with the peer's.
	a := net.Start(net.A, lab.Set("addresses", []string{"2001:db8:b:77::1/64", "fd77::1/64", "10.77.0.1/24"}))
	b := net.Start(net.B)
	a.WaitFor(lab.Patience, "it to wait", waitingBecause("no local address"))

	a.AddAddress("lo", a.Addr.String()+"/128")

	a.WaitFor(lab.Patience, "the site's address", sendsFrom(a.Addr.String()))
	b.WaitState("up")
	net.RequireTransfer(a, b)
}
