package lab

import (
	"slices"
	"time"

	"github.com/google/nftables/expr"
)

// LegFault is one way in which the legs of a Network fail.
type LegFault struct {
	Name, Title string
	// Promise is the longest that flows may suffer from it.
	Promise   time.Duration
	portsOnly bool
	// Start begins the fault, around a leg that is in use.
	Start func(n *Network, leg int)
}

// Prepare sets up the routers for the fault, before any flow starts.
func (f LegFault) Prepare(n *Network) {
	if f.portsOnly {
		n.HashPortsOnly()
	}
}

// LegFaults are for a Network of eight legs.
var LegFaults = []LegFault{
	{"dead", "One leg in eight dies", 1500 * time.Millisecond, false, func(n *Network, leg int) { n.KillLeg(leg, UDP()) }},
	{"cut", "The same, by a link that goes down", 1500 * time.Millisecond, false, func(n *Network, leg int) { n.CutLeg(leg) }},
	{"ports-only", "The same, where routers hash only ports", 2 * time.Second, true, func(n *Network, leg int) { n.KillLeg(leg, UDP()) }},
	{"most-dead", "Seven legs die, in both directions", 3 * time.Second, false, func(n *Network, leg int) { n.KillLegsBut(leg, (leg+3)%8) }},
	{"lossy", "One leg loses a fifth", 6 * time.Second, false, func(n *Network, leg int) { n.KillLeg(leg, UDP(), Percent(20)) }},
	{"drops-zero", "One leg drops zero checksums", 1500 * time.Millisecond, false, func(n *Network, leg int) { n.KillLeg(leg, ZeroChecksum()) }},
}

// HashPortsOnly makes the routers choose a leg by addresses and ports, and ignore the flow label.
func (n *Network) HashPortsOnly() {
	n.t.Helper()
	const addressesProtocolAndPorts = "0x37"
	for _, r := range n.Routers {
		r.Sysctl("net.ipv6.fib_multipath_hash_fields", addressesProtocolAndPorts)
		r.Sysctl("net.ipv6.fib_multipath_hash_policy", "3")
	}
}

// OffLeg matches packets from A at the first router, or from B at the second, that leave by any other leg.
func OffLeg(from Node, leg int) Match {
	return append(From(from), &expr.Meta{Key: expr.MetaKeyOIFNAME, Register: 1}, compare(expr.CmpOpNeq, []byte(legName(leg)+"\x00")...))
}

// KillLeg drops all that A sends over a leg, or only what meets every Match given.
func (n *Network) KillLeg(leg int, matches ...Match) *Fault {
	n.t.Helper()
	return n.Router.Drop(append([]Match{OnLeg(leg)}, matches...)...)
}

// KillLegsBut leaves one leg from A to B, and one from B to A.
func (n *Network) KillLegsBut(out, back int) (fromA, fromB *Fault) {
	n.t.Helper()
	return n.Routers[0].Drop(OffLeg(n.A, out)), n.Routers[1].Drop(OffLeg(n.B, back))
}

// CutLeg sets a leg's far end down, with no firewall rule. The first router keeps it in its multipath
// route, as it would with a switch in between. The result mends the leg.
func (n *Network) CutLeg(leg int) (mend func()) {
	n.t.Helper()
	far := n.Routers[1]
	link := far.Link(legName(leg))
	far.Sysctl("net.ipv6.conf."+legName(leg)+".keep_addr_on_down", "1")
	far.must("cut a leg", far.Netlink.LinkSetDown(link))
	return func() { far.must("mend a leg", far.Netlink.LinkSetUp(link)) }
}

// BusiestLeg returns the leg over which the first router sends most in the next fifth of a second.
// A fault on it is sure to bite.
func (n *Network) BusiestLeg() int {
	n.t.Helper()
	sent := func() (packets []uint64) {
		for leg := 0; n.Router.HasLink(legName(leg)); leg++ {
			packets = append(packets, n.Router.Link(legName(leg)).Attrs().Statistics.TxPackets)
		}
		return packets
	}
	before := sent()
	time.Sleep(200 * time.Millisecond)
	rise := sent()
	for leg := range rise {
		rise[leg] -= before[leg]
	}
	return slices.Index(rise, slices.Max(rise))
}

// LegOf returns the leg that the next datagram of some flows from A takes.
func (n *Network) LegOf(flows *Flows) int {
	n.t.Helper()
	far := n.Routers[1]
	capture := far.Capture()
	defer capture.Stop()
	seen := capture.WaitFor("a datagram of the flows", flows.carriedBy)
	leg := 0
	for far.Link(legName(leg)).Attrs().Index != seen.LinkIndex {
		leg++
	}
	return leg
}

// StartLegFlows starts 64 UDP flows, with 1,000 packets a second in all.
func StartLegFlows(from, to Node) *Flows {
	from.host().t.Helper()
	return StartFlows(from, to, to.host().Inner6, FlowOptions{Count: 64, Interval: 64 * time.Millisecond})
}

// WaitHealed waits until the flows have lost a datagram since fault, and then none for quiet.
// It returns the time from fault to the last lost datagram, or false if that takes longer than limit.
func (f *Flows) WaitHealed(fault time.Time, quiet, limit time.Duration) (took time.Duration, healed bool) {
	poll(limit+quiet+time.Second, func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		end := len(f.rounds)
		for end > 0 && end > len(f.rounds)-2 && !f.rounds[end-1].whole() { // These may be in flight.
			end--
		}
		start := end
		for start > 0 && f.rounds[start-1].whole() {
			start--
		}
		if start == 0 || start == end {
			return false
		}
		took = f.rounds[start-1].sent.Sub(fault)
		healed = took > -f.options.Interval && f.rounds[end-1].sent.Sub(f.rounds[start].sent) >= quiet
		return healed
	})
	return max(took, 0), healed && took <= limit
}
