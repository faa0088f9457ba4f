package underlay_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/lab"
)

func TestSourcesListUplinksFirstEachByItsOwnLink(t *testing.T) {
	w := watch(t)
	outside := lab.NewHost(t, "outside")
	for link, prefix := range map[string]string{"lte0": "2001:db8:20::1/64", "dsl0": "2001:db8:400::1/64", "lan0": "2001:db8:1:1::1/64"} {
		lab.Connect(w.Host, link, outside, link, lab.Veth)
		w.AddAddress(link, prefix)
	}
	w.ip("route add 2001:db8:1::/64 via fe80::1 dev eth0")
	w.ip("route add 2001:db8:1::/64 via fe80::1 dev lte0 metric 2000")
	w.ip("route add default from 2001:db8:400::/48 via fe80::1 dev dsl0")

	got := w.View().Sources(underlay.Query{Remote: remote, Port: 6081})

	want := []underlay.Source{
		{Address: local},
		{Address: netip.MustParseAddr("2001:db8:20::1"), Link: "lte0"},
		{Address: netip.MustParseAddr("2001:db8:400::1"), Link: "dsl0"},
		{Address: netip.MustParseAddr("2001:db8:1:1::1")},
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
