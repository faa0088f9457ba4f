package underlay_test

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/lab"
)

var (
	local, remote = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8:1::1")
	flow          = underlay.Flow{Local: local, Remote: remote, Port: 6081}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// watched is a host with the veth pair eth0 and eth1, and the local address on eth0.
type watched struct {
	*lab.Host
	*underlay.Watcher
	t    *testing.T
	eth0 int
}

func watch(t *testing.T) *watched {
	w := &watched{Host: lab.NewHost(t, "A"), t: t}
	w.AddLink(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "eth0", MTU: 1400}, PeerName: "eth1"})
	w.SetUp("eth1")
	w.eth0 = w.Link("eth0").Attrs().Index
	must(t, w.Netlink.AddrAdd(w.Link("eth0"), &netlink.Addr{IPNet: network(local, 64), Flags: unix.IFA_F_NODAD}))
	must(t, w.Do(func() (err error) {
		w.Watcher, err = underlay.Watch()
		return err
	}))
	t.Cleanup(w.Close)
	lab.Wait(t, lab.Patience, "the address to be usable", func() bool {
		_, err := w.View().Resolve(underlay.Query{Local: local, Remote: local.Next()})
		return err == nil
	})
	return w
}

func network(addr netip.Addr, bits int) *net.IPNet {
	return &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(bits, addr.BitLen())}
}

func TestViewIsSharedUntilSomethingChanges(t *testing.T) {
	w := watch(t)
	lab.Wait(t, lab.Patience, "two callers to share a view", func() bool { first := w.View(); return first == w.View() })
	for mtu := 1300; mtu < 1400; mtu++ {
		must(t, w.Netlink.LinkSetMTU(w.Link("eth0"), mtu))
		if link, _ := w.View().Link("eth0"); link.MTU != mtu {
			t.Fatalf("MTU %d just after it was set to %d", link.MTU, mtu)
		}
	}
}

func TestViewDescribesLinks(t *testing.T) {
	w := watch(t)
	w.AddLink(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}})
	must(t, w.Netlink.LinkSetMaster(w.Link("eth1"), w.Link("br0")))
	v := w.View()
	want := underlay.Link{
		Index: w.eth0, MTU: 1400, Name: "eth0", Kind: "veth", MAC: [6]byte(w.Link("eth0").Attrs().HardwareAddr),
		Ethernet: true, Up: true, Carrier: true, HopLimit: 64,
	}
	if got, _ := v.Link("eth0"); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if _, found := v.Link("absent"); found {
		t.Error("found a link that does not exist")
	}
	port, _ := v.Link("eth1")
	if !v.IsBridge("br0") || v.IsBridge("eth0") || !port.InBridge() || want.InBridge() {
		t.Error("wrong about the bridge or its port")
	}
	if got := v.Addresses(w.eth0); !slices.Contains(got, netip.PrefixFrom(local, 64)) || !v.Holds(w.eth0, local) {
		t.Errorf("eth0 has %v", got)
	}
}

func TestViewFollowsRoutesAndRules(t *testing.T) {
	w := watch(t)
	if hop, err := w.View().NextHop(flow); err == nil {
		t.Fatalf("a next hop without a route: %+v", hop)
	}
	must(t, w.Netlink.RouteAdd(&netlink.Route{Dst: network(remote, 128), Table: 7, MultiPath: []*netlink.NexthopInfo{
		{LinkIndex: w.eth0, Gw: net.ParseIP("fe80::1")}, {LinkIndex: w.eth0, Gw: net.ParseIP("fe80::2")},
	}}))
	rule := netlink.NewRule()
	rule.Family, rule.Table, rule.Dport = unix.AF_INET6, 7, netlink.NewRulePortRange(6081, 6081)
	must(t, w.Netlink.RuleAdd(rule))
	if hop, err := w.View().NextHop(flow); err != nil || hop.Link != w.eth0 || len(hop.Links) != 2 || !hop.Gateway.IsValid() {
		t.Errorf("next hop %+v, %v", hop, err)
	}
	if route, err := w.View().Resolve(underlay.Query{Local: local, Remote: remote, Port: 6081}); err != nil || route.LinkMTU != 1400 {
		t.Errorf("route %+v, %v", route, err)
	}
	for _, want := range []bool{false, true} {
		if got, err := w.View().Rules(); got != (underlay.Rules{PerFlow: want}) || err != nil {
			t.Errorf("per-flow rules: %v, %v; want %v", got, err, want)
		}
		rule.Sport, rule.Table = rule.Dport, rule.Table+1
		must(t, w.Netlink.RuleAdd(rule))
	}
}

func TestViewFindsIngressFilters(t *testing.T) {
	for kind, parent := range map[string]uint32{"ingress": netlink.MakeHandle(0xffff, 0), "clsact": netlink.HANDLE_MIN_INGRESS} {
		w := watch(t)
		at := netlink.QdiscAttrs{LinkIndex: w.eth0, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_INGRESS}
		must(t, w.Netlink.QdiscAdd(&netlink.GenericQdisc{QdiscAttrs: at, QdiscType: kind}))
		if got, err := w.View().IngressFilter(w.eth0); got != "" || err != nil {
			t.Errorf("an empty %s qdisc has the filter %q, %v", kind, got, err)
		}
		if got, err := w.View().Qdisc(w.eth0); (got == "clsact") != (kind == "clsact") || err != nil {
			t.Errorf("%s gives the output qdisc %q, %v", kind, got, err)
		}
		must(t, w.Netlink.FilterAdd(&netlink.U32{FilterAttrs: netlink.FilterAttrs{LinkIndex: w.eth0, Parent: parent, Protocol: unix.ETH_P_ALL}}))
		if got, err := w.View().IngressFilter(w.eth0); got != "u32" || err != nil {
			t.Errorf("under %s, the filter is %q, %v", kind, got, err)
		}
	}
}

func TestIPsecIsNeverOutOfDate(t *testing.T) {
	w := watch(t)
	var heard [2]atomic.Int32
	for i := range heard {
		defer w.Subscribe(func(c underlay.Change) {
			if c == underlay.NewIPsecPolicy {
				heard[i].Add(1)
			}
		})()
	}
	w.Subscribe(func(c underlay.Change) {
		if c == underlay.NewIPsecPolicy {
			t.Error("news after cancelling")
		}
	})()
	policy := &netlink.XfrmPolicy{Src: network(local, 128), Dst: network(remote, 128), Dir: netlink.XFRM_DIR_OUT, Action: netlink.XFRM_POLICY_BLOCK}
	const rounds = 50
	for i := range 2 * rounds {
		want, change := i%2 == 0, w.Netlink.XfrmPolicyDel
		if want {
			change = w.Netlink.XfrmPolicyAdd
		}
		must(t, change(policy))
		inUse := w.IPsecInUse()
		if covers, err := w.View().IPsecCovers(flow); inUse != want || covers != want || err != nil {
			t.Fatalf("in use %v, covers %v, %v; want %v", inUse, covers, err, want)
		}
	}
	lab.Wait(t, lab.Patience, "both subscribers to hear", func() bool { return heard[0].Load() >= rounds && heard[1].Load() >= rounds })
	// Each question reads the policies afresh until the last deletion has been heard too.
	lab.Wait(t, lab.Patience, "questions to allocate nothing", func() bool { return testing.AllocsPerRun(100, func() { w.IPsecInUse() }) == 0 })
}

func TestSubscribersHearOnlyOfWhatWasAskedAbout(t *testing.T) {
	w := watch(t)
	var heard atomic.Int32
	defer w.Subscribe(func(underlay.Change) { heard.Add(1) })()
	// quiet reports whether a change goes unheard of, once the questions have been asked.
	quiet := func(change func()) bool {
		_, _ = w.View().Resolve(underlay.Query{Local: local, Remote: remote})
		before := heard.Load()
		change()
		time.Sleep(100 * time.Millisecond)
		return heard.Load() == before
	}
	for i := 1; !quiet(func() {
		w.AddLinkRoute(fmt.Sprintf("2001:db8:2:%d::/64", i), "eth0")
		w.AddAddress("lo", fmt.Sprintf("2001:db8:3::%d/128", i))
	}); i++ {
		if i == 50 { // The first may meet the news of the links coming up.
			t.Fatal("every unrelated change was heard of")
		}
	}
	for _, change := range []func(){
		func() { w.AddLinkRoute("2001:db8::/32", "eth0") },
		func() { w.DeleteAddress("eth0", local.String()+"/64") },
	} {
		before := heard.Load()
		quiet(change)
		lab.Wait(t, lab.Patience, "news of a change that matters", func() bool { return heard.Load() > before })
	}
}

func TestViewKnowsEveryKindOfForwarding(t *testing.T) {
	for settings, want := range map[string]bool{
		"ipv6.conf.eth1.forwarding=1":                            false,
		"ipv4.conf.eth0.forwarding=1":                            true,
		"ipv6.conf.all.forwarding=1 ipv6.conf.eth0.forwarding=0": true,
	} {
		w := watch(t)
		for setting := range strings.FieldsSeq(settings) {
			key, value, _ := strings.Cut(setting, "=")
			w.Sysctl("net."+key, value)
		}
		if link, _ := w.View().Link("eth0"); w.View().Forwards(link) != want {
			t.Errorf("with %s, want %v", settings, want)
		}
	}
}
