package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// manyFlows is gentle enough to run beside other tests.
func manyFlows(count int) lab.FlowOptions {
	return lab.FlowOptions{Count: count, Interval: 100 * time.Millisecond}
}

// requireOwnStableLabels fails unless each flow kept one label other than zero, and few flows share one.
func requireOwnStableLabels(t *testing.T, flows *lab.Flows, packets lab.Packets, count, distinct int) {
	t.Helper()
	byFlow := flows.LabelsByFlow(packets)
	if len(byFlow) != count {
		t.Fatalf("the router saw %d of %d flows", len(byFlow), count)
	}
	for port, labels := range byFlow {
		if len(labels) != 1 || labels[0] == 0 {
			t.Fatalf("the flow from port %d used the labels %#x", port, labels)
		}
	}
	if got := len(flows.Among(packets).Labels()); got < distinct {
		t.Errorf("%d flows used %d labels, want at least %d", count, got, distinct)
	}
}

func TestFlowsKeepTheirOwnLabelsAcrossAFallback(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		eachMode(t, func(t *testing.T, mode tunnel.Mode) {
			net := newNetwork(t)
			a, b := net.StartZeroPair(on(datapath), lab.Set("mode", mode))
			a.WaitReachable(b.Inner4)
			capture := net.Router.Capture()
			families := []*lab.Flows{lab.StartFlows(a, b, b.Inner6, manyFlows(256)), lab.StartFlows(a, b, b.Inner4, manyFlows(256))}
			families[1].WaitWhole(lab.Patience)

			net.Router.DropZeroFrom(a)
			a.WaitSending(calculated)

			for _, flows := range families {
				flows.WaitWhole(lab.Patience)
				flows.Stop()
				packets := flows.Among(capture.Packets())
				if len(packets.Zero()) < 256 || len(packets.Checksummed()) < 256 {
					t.Errorf("only %d zero and %d checksummed packets were seen", len(packets.Zero()), len(packets.Checksummed()))
				}
				requireOwnStableLabels(t, flows, packets, 256, 250)
			}
		})
	})
}

// labelSample is the outer labels of four kinds of inner traffic, each of 16 flows.
type labelSample struct {
	// The first two are IPv6 with and without an inner label. The others are IPv4, to different addresses.
	labelled, unlabelled, ipv4, elsewhere []uint32
}

const sampleFlows, sampleFirstLabel = 16, 0x1000

func sampleLabels(t *testing.T, a, b *lab.Daemon, capture *lab.Capture) (sample labelSample) {
	t.Helper()
	outerLabels := func(port uint16, src, dst netip.Addr, firstLabel uint32) (labels []uint32) {
		for i := range uint16(sampleFlows) {
			sent := lab.Packet{Src: src, Dst: dst, SrcPort: 1000 + i, DstPort: port}
			if firstLabel != 0 {
				sent.Label = firstLabel + uint32(i)
			}
			a.Inject(sent)
			outer := capture.WaitFor("a sample", func(p lab.Packet) bool {
				inner, _ := p.Inner()
				return inner.SrcPort == sent.SrcPort && inner.DstPort == port
			})
			if inner, _ := outer.Inner(); inner.Label != sent.Label {
				t.Errorf("the inner label %#x became %#x", sent.Label, inner.Label)
			}
			labels = append(labels, outer.Label)
		}
		return labels
	}
	capture.Reset()
	return labelSample{
		labelled: outerLabels(1, a.Inner6, b.Inner6, sampleFirstLabel), unlabelled: outerLabels(2, a.Inner6, b.Inner6, 0),
		ipv4: outerLabels(3, a.Inner4, b.Inner4, 0), elsewhere: outerLabels(4, a.Inner4, b.Inner4.Next(), 0),
	}
}

func (s labelSample) all() []uint32 {
	return slices.Concat(s.labelled, s.unlabelled, s.ipv4, s.elsewhere)
}

func distinctLabels(labels ...[]uint32) int {
	return len(slices.Compact(slices.Sorted(slices.Values(slices.Concat(labels...)))))
}

func TestFlowLabelModes(t *testing.T) {
	t.Parallel()
	const collisions = 2 // that a random key may cause
	holds := map[tunnel.FlowLabel]func(labelSample) bool{
		tunnel.LabelFlow: func(s labelSample) bool {
			return distinctLabels(s.all()) >= 4*sampleFlows-collisions && s.labelled[0] != sampleFirstLabel
		},
		tunnel.LabelAddresses: func(s labelSample) bool {
			return distinctLabels(s.labelled, s.unlabelled) == 1 && distinctLabels(s.ipv4) == 1 && distinctLabels(s.all()) == 3
		},
		tunnel.LabelInherit: func(s labelSample) bool {
			for i, label := range s.labelled {
				if label != sampleFirstLabel+uint32(i) {
					return false
				}
			}
			return distinctLabels(s.unlabelled, s.ipv4) >= 2*sampleFlows-collisions
		},
		tunnel.LabelKernel: func(s labelSample) bool { return distinctLabels(s.all()) == 1 },
		tunnel.LabelOff:    func(s labelSample) bool { return slices.Max(s.all()) == 0 },
	}
	each(t, slices.Sorted(maps.Keys(holds)), func(t *testing.T, mode tunnel.FlowLabel) {
		eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
			net := newNetwork(t)
			labelled := net.Router.Count(lab.From(net.A), lab.UDP(), lab.Labelled())
			a, b := net.StartZeroPair(on(datapath), lab.Set("flow_label", mode))
			a.WaitDatapath(datapath)
			capture := net.Router.Capture()

			sample := sampleLabels(t, a, b, capture)
			if !holds[mode](sample) || mode != tunnel.LabelOff && slices.Contains(sample.all(), 0) {
				t.Errorf("wrong outer labels: %#x", sample)
			}

			net.Router.DropZeroFrom(a)
			a.WaitSending(calculated)
			if again := sampleLabels(t, a, b, capture); !slices.Equal(again.all(), sample.all()) {
				t.Errorf("a fallback changed the labels from %#x to %#x", sample, again)
			}
			if mode == tunnel.LabelOff && labelled.Hits() > 0 {
				t.Errorf("%d packets, keepalives included, had a label", labelled.Hits())
			}
		})
	})
}

// takeExclusiveLease does what makes the kernel refuse every unleased label in a namespace.
func takeExclusiveLease(t *testing.T, h *lab.Host) {
	t.Helper()
	// From linux/in6.h.
	const flowLabelManager, flowInfo, shareExclusive, flagCreate = 32, 11, 1, 1
	request, err := binary.Append(nil, binary.NativeEndian, struct {
		Destination   [16]byte
		Label         uint32
		Action, Share uint8
		Flags         uint16
		_             [8]byte
	}{Destination: h.Addr.As16(), Share: shareExclusive, Flags: flagCreate})
	must(t, err)
	must(t, h.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		must(t, err)
		t.Cleanup(func() { unix.Close(fd) })
		must(t, unix.SetsockoptString(fd, unix.IPPROTO_IPV6, flowLabelManager, string(request)))

		unleased := binary.NativeEndian.AppendUint64(nil, uint64(unix.CmsgLen(4)))
		unleased = binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint32(unleased, unix.IPPROTO_IPV6), flowInfo)
		unleased = binary.BigEndian.AppendUint64(unleased, 0x12345<<32)
		if err := unix.Sendmsg(fd, []byte{0}, unleased, &unix.SockaddrInet6{Addr: h.Addr.As16(), Port: 9}, 0); !errors.Is(err, unix.EINVAL) {
			return fmt.Errorf("sending with an unleased label should now be refused, but gave: %w", err)
		}
		return nil
	}))
}

func TestLabelsSurviveAnotherProgramsExclusiveLease(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath))
		capture := net.Router.Capture()
		older := lab.StartFlows(a, b, b.Inner6, manyFlows(64))
		wholeSince := older.WaitWhole(lab.Patience)

		takeExclusiveLease(t, net.A)

		newer := lab.StartFlows(a, b, b.Inner6, manyFlows(64))
		newer.WaitWhole(lab.Patience)
		a.RequireSending(zero)
		if older.WaitWhole(lab.Patience).After(wholeSince) {
			t.Errorf("datagrams were lost: %+v", older.Report())
		}

		// A fallback takes keepalives, and puts the data of either datapath on the sockets.
		net.Router.DropZeroFrom(a)
		a.WaitReason("path_drops_zero")
		for _, flows := range []*lab.Flows{older, newer} {
			flows.WaitWhole(lab.Patience)
			requireOwnStableLabels(t, flows, capture.Packets(), 64, 60)
		}

		held := leasesInUse(net.A)
		a.Stop()
		if left := leasesInUse(net.A); held < 64 || left != 1 {
			t.Errorf("%d leases were in use, and %d still are; want only the other program's", held, left)
		}
	})
}

func leasesInUse(h *lab.Host) (count int) {
	const usersColumn = 3
	for _, line := range strings.Split(strings.TrimSpace(h.ProcNet("ip6_flowlabel")), "\n")[1:] {
		if strings.Fields(line)[usersColumn] != "0" {
			count++
		}
	}
	return count
}

func TestTrafficIgnoresRewrittenLabels(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		rewrite := net.Router.SetLabel(0xABCDE, lab.From(net.A))
		erase := net.Router.SetLabel(0, lab.From(net.B))
		a, b := net.StartZeroPair(on(datapath))

		net.RequireTransfer(a, b)
		net.RequireTransfer(b, a)

		rewrite.WaitHit()
		erase.WaitHit()
		a.RequireSending(zero)
		b.RequireSending(zero)
	})
}

func TestLabelsOffRestoresServiceWhereLabelsAreDropped(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath))
		net.Router.Drop(lab.Labelled())
		a.WaitState("down")

		a.Reload(lab.Set("flow_label", "off"))
		b.Reload(lab.Set("flow_label", "off"))

		a.WaitSending(zero)
		b.WaitSending(zero)
		net.RequireTransfer(a, b)
	})
}

func TestFlowsUseEveryLegAndStayOnIt(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		const legs = 4 // 64 flows miss one of these once in 25 million runs.
		net := newNetwork(t, lab.Topology{Legs: legs})
		a, b := net.StartZeroPair(on(datapath))
		capture := net.Routers[1].Capture()
		flows := lab.StartFlows(a, b, b.Inner6, manyFlows(64))
		flows.WaitWhole(lab.Patience)
		net.Routers[1].DropZeroFrom(a)
		a.WaitSending(calculated)
		flows.WaitWhole(lab.Patience)

		legOf := map[uint16]int{}
		used := map[int]bool{}
		for _, p := range flows.Among(capture.Packets()) {
			inner, _ := p.Inner()
			if leg, seen := legOf[inner.SrcPort]; seen && leg != p.LinkIndex {
				t.Fatalf("the flow from port %d changed leg", inner.SrcPort)
			}
			legOf[inner.SrcPort] = p.LinkIndex
			used[p.LinkIndex] = true
		}
		if len(legOf) != 64 || len(used) != legs {
			t.Errorf("%d flows used %d legs, want 64 on %d", len(legOf), len(used), legs)
		}
	})
}
