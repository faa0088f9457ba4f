package e2e

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/middlebox"
)

func (n *network) Middlebox(args ...string) string {
	n.t.Helper()
	return n.Router.Run(udptund, append([]string{"middlebox"}, args...)...)
}

func (n *network) MiddleboxStatus() (status middlebox.Status) {
	n.t.Helper()
	must(n.t, json.Unmarshal([]byte(n.Middlebox("status", "--json")), &status))
	return status
}

// Forwards sends one packet from A, and reports whether it reaches B ahead of a ping sent after it.
func (n *network) Forwards(packet []byte) bool {
	n.t.Helper()
	arrived := n.B.CaptureOn(lab.Uplink)
	defer arrived.Stop()
	n.A.InjectRaw(n.B.Addr, packet)
	n.A.WaitReachable(n.B.Addr)
	return slices.ContainsFunc(arrived.Packets(), func(p lab.Packet) bool {
		const pastHopLimit = 8
		return bytes.Equal(p.Raw[pastHopLimit:], packet[pastHopLimit:])
	})
}

func (n *network) DatagramTo(port uint16, checksum string) []byte {
	p := lab.Outer(n.A, n.B, []byte("sixteen bytes..."))
	p.DstPort = port
	p.Zero = checksum == zero
	return p.Bytes()
}

// withExtensionHeader puts an 8-byte header, given from its third byte on, behind the IPv6 header.
func withExtensionHeader(packet []byte, kind byte, body ...byte) []byte {
	header := make([]byte, 8)
	header[0] = packet[6]
	copy(header[2:], body)
	packet = slices.Concat(packet[:40], header, packet[40:])
	packet[6] = kind
	binary.BigEndian.PutUint16(packet[4:], uint16(len(packet)-40))
	return packet
}

func TestMiddleboxForwardsZeroChecksumsToListedPortsOnly(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	if !net.Forwards(net.DatagramTo(6082, zero)) {
		t.Fatal("the router drops zero checksums before it is told to")
	}

	net.Middlebox("apply", "6081", "7000-7009", "65535")

	for port, listed := range map[uint16]bool{6080: false, 6081: true, 6082: false, 7000: true, 7009: true, 7010: false, 65535: true} {
		if got := net.Forwards(net.DatagramTo(port, zero)); got != listed {
			t.Errorf("zero checksum to port %d: forwarded is %v", port, got)
		}
		if !net.Forwards(net.DatagramTo(port, calculated)) {
			t.Errorf("a checksummed datagram to port %d was dropped", port)
		}
	}
	size := uint64(len(net.DatagramTo(1, zero)))
	three := middlebox.Counter{Packets: 3, Bytes: 3 * size}
	four := middlebox.Counter{Packets: 4, Bytes: 4 * size}
	if s := net.MiddleboxStatus(); s.ZeroForwarded != four || s.ZeroDropped != three || s.ChecksummedForwarded != four {
		t.Errorf("the counters are %+v", s)
	}
	if text := net.Middlebox("status"); !strings.Contains(text, "6081, 7000-7009, 65535") {
		t.Errorf("status does not list the ports:\n%s", text)
	}
}

func TestMiddleboxSeesPastExtensionHeadersAndFragments(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	net.Middlebox("apply", "6081")
	const moreFragments = 1
	first := func(p []byte) []byte { return withExtensionHeader(p, unix.IPPROTO_FRAGMENT, 0, moreFragments) }
	options := func(p []byte) []byte { return withExtensionHeader(p, unix.IPPROTO_DSTOPTS, 1, 4) }

	for name, wrap := range map[string]func([]byte) []byte{
		"destination options": options,
		"a first fragment":    first,
		"a chain of three":    func(p []byte) []byte { return withExtensionHeader(first(options(p)), unix.IPPROTO_HOPOPTS, 1, 4) },
	} {
		if net.Forwards(wrap(net.DatagramTo(6082, zero))) {
			t.Errorf("%s hid a zero checksum", name)
		}
		if !net.Forwards(wrap(net.DatagramTo(6081, zero))) || !net.Forwards(wrap(net.DatagramTo(6082, calculated))) {
			t.Errorf("%s got a permitted datagram dropped", name)
		}
	}
	if !net.Forwards(withExtensionHeader(net.DatagramTo(6082, zero), unix.IPPROTO_FRAGMENT, 1, 0)) {
		t.Error("a later fragment was taken for a UDP header")
	}
	if net.Forwards(first(net.DatagramTo(6082, zero)[:44])) {
		t.Error("a first fragment that ends before its checksum was forwarded")
	}
}

func TestMiddleboxReplacesItsListAndTouchesNoOtherTable(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	net.Router.Nft(`table inet udptund { chain forward { type filter hook forward priority 10; udp dport 9 drop; }; }`)
	before := net.Router.Nft("list ruleset")
	net.Middlebox("apply", "6081")
	if net.Forwards(net.DatagramTo(9, zero)) {
		t.Error("port 9 is open")
	}

	net.Middlebox("apply", "9,7005-7020", "7000-7009")
	refused := net.Router.Exec(udptund, "middlebox", "apply", "6081", "70000")

	if refused.ExitCode == 0 || !strings.Contains(refused.Stderr, `"70000" is not a port`) {
		t.Errorf("a bad port gave %+v", refused)
	}
	if s := net.MiddleboxStatus(); fmt.Sprint(s.Ports) != "[9 7000-7020]" || s.ZeroDropped.Packets != 1 {
		t.Errorf("want the second list and the old counters, got %+v", s)
	}
	if net.Forwards(net.DatagramTo(6081, zero)) || !net.Forwards(net.DatagramTo(7020, zero)) {
		t.Error("the new list is not in force")
	}
	if net.Forwards(net.DatagramTo(9, zero)) {
		t.Error("listing a port overrode another table's drop")
	}

	saved := net.Router.Nft("list table ip6 udptund")
	net.Middlebox("remove")
	net.Middlebox("remove")

	if after := net.Router.Nft("list ruleset"); after != before {
		t.Errorf("the ruleset was\n%s\nand is\n%s", before, after)
	}
	if !net.Forwards(net.DatagramTo(6081, zero)) || net.Router.Exec(udptund, "middlebox", "status").ExitCode == 0 {
		t.Error("the rules outlived their removal")
	}
	net.Router.Nft(saved)
	if ports := net.MiddleboxStatus().Ports; fmt.Sprint(ports) != "[9 7000-7020]" || net.Forwards(net.DatagramTo(6081, zero)) {
		t.Errorf("the table that nft saved came back with %v", ports)
	}
}

func TestTunnelFollowsTheMiddleboxList(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	net.Middlebox("apply", "6081")
	a, b := net.StartZeroPair()
	flows := lab.StartFlows(a, b, b.Inner6, lab.FlowOptions{Count: 8})
	flows.WaitWhole(lab.Patience)

	for i := range 5 {
		net.Middlebox("apply", "6081", fmt.Sprint(7000+i))
	}
	flows.WaitWhole(lab.Patience)
	if s := net.MiddleboxStatus(); s.ZeroDropped.Packets != 0 || s.ZeroForwarded.Packets == 0 {
		t.Errorf("while the list was replaced, the counters reached %+v", s)
	}

	net.Middlebox("apply", "--none")

	a.WaitReason("path_drops_zero")
	b.WaitReason("path_drops_zero")
	net.RequireTransfer(a, b)
}
