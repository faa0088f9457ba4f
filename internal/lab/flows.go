package lab

import (
	"bytes"
	"cmp"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// FlowOptions shape a set of UDP flows. The zero value is one flow of 64 bytes every 20 ms.
type FlowOptions struct {
	Count int
	// Size is the UDP payload's, at least 8.
	Size int
	// Interval is the time between rounds. In a round, every flow sends one datagram.
	Interval time.Duration
}

// Flows are UDP flows that differ in source port, with the fate of every datagram tracked.
type Flows struct {
	// Port is the flows' destination port.
	Port uint16

	t       T
	options FlowOptions
	stop    func()

	mu     sync.Mutex
	rounds []round
	latest []int // the highest round that each flow has delivered
	report FlowReport
}

type round struct {
	sent    time.Time
	arrived []bool
	// delays has an entry for each datagram that arrived.
	delays []time.Duration
}

func (r round) whole() bool { return !slices.Contains(r.arrived, false) }

// FlowReport counts datagrams.
type FlowReport struct{ Sent, Lost, Duplicated, Reordered, Damaged int }

const flowHeaderLen = 8

// StartFlows starts to send to an address of to.
func StartFlows(from, to Node, addr netip.Addr, options FlowOptions) *Flows {
	t := from.host().t
	t.Helper()
	options = FlowOptions{max(options.Count, 1), max(cmp.Or(options.Size, 64), flowHeaderLen), cmp.Or(options.Interval, 20*time.Millisecond)}
	receiver := to.host().ListenUDP(addr, 0)
	target := netip.MustParseAddrPort(receiver.LocalAddr().String())
	anywhere := netip.IPv6Unspecified()
	if addr.Is4() {
		anywhere = netip.IPv4Unspecified()
	}
	senders := make([]*net.UDPConn, options.Count)
	for i := range senders {
		senders[i] = from.host().ListenUDP(anywhere, 0)
	}

	f := &Flows{Port: target.Port(), t: t, options: options, latest: make([]int, options.Count)}
	stop := make(chan struct{})
	stopped := make(chan struct{})
	f.stop = sync.OnceFunc(func() { close(stop); <-stopped })
	t.Cleanup(f.stop)
	go f.receive(receiver)
	go func() {
		defer close(stopped)
		ticker := time.NewTicker(options.Interval)
		defer ticker.Stop()
		for {
			f.sendRound(senders, target)
			select {
			case <-stop:
				return
			case <-ticker.C:
			}
		}
	}()
	return f
}

func (f *Flows) datagram(flow, round int) []byte {
	header := be.AppendUint32(word(uint32(flow)), uint32(round))
	return append(header, patternAt(int64(flow)<<20+int64(round), f.options.Size-flowHeaderLen)...)
}

func (f *Flows) sendRound(senders []*net.UDPConn, target netip.AddrPort) {
	f.mu.Lock()
	number := len(f.rounds)
	f.rounds = append(f.rounds, round{sent: time.Now(), arrived: make([]bool, len(senders))})
	f.report.Sent += len(senders)
	f.report.Lost += len(senders)
	f.mu.Unlock()
	for flow, sender := range senders {
		_, _ = sender.WriteToUDPAddrPort(f.datagram(flow, number), target) // A refusal counts as loss.
	}
}

func (f *Flows) receive(conn *net.UDPConn) {
	buffer := make([]byte, 1<<16)
	for {
		n, err := conn.Read(buffer)
		if err != nil {
			return
		}
		f.record(int(be.Uint32(buffer)), int(be.Uint32(buffer[4:])), buffer[:n])
	}
}

func (f *Flows) record(flow, number int, datagram []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case flow >= f.options.Count || number >= len(f.rounds) || !bytes.Equal(datagram, f.datagram(flow, number)):
		f.report.Damaged++
	case f.rounds[number].arrived[flow]:
		f.report.Duplicated++
	default:
		r := &f.rounds[number]
		r.arrived[flow] = true
		r.delays = append(r.delays, time.Since(r.sent))
		f.report.Lost--
		if number < f.latest[flow] {
			f.report.Reordered++
		}
		f.latest[flow] = max(f.latest[flow], number)
	}
}

// WaitWhole waits until five rounds in a row, all sent after the call, have arrived on every flow.
// It returns when the unbroken run of whole rounds began: before the call, if nothing was lost.
func (f *Flows) WaitWhole(limit time.Duration) (since time.Time) {
	f.t.Helper()
	const needed = 5
	called := time.Now()
	Wait(f.t, limit, "every UDP flow to arrive", func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		end := len(f.rounds)
		for end > 0 && !f.rounds[end-1].whole() { // These may be in flight.
			end--
		}
		start := end
		for start > 0 && f.rounds[start-1].whole() {
			start--
		}
		if end-start < needed || f.rounds[end-needed].sent.Before(called) {
			return false
		}
		since = f.rounds[start].sent
		return true
	})
	return since
}

// Report counts datagrams so far. Those in flight count as lost.
func (f *Flows) Report() FlowReport {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.report
}

// Delivery is what became of the datagrams that were sent in a span of time.
type Delivery struct {
	Sent, Lost int
	// MedianDelay is the time from sender to receiver, of those that arrived.
	MedianDelay time.Duration
}

// Loss returns the share of the datagrams that was lost, from 0 to 1.
func (d Delivery) Loss() float64 { return float64(d.Lost) / float64(d.Sent) }

// SentBetween reports on the datagrams that were sent from start until end. Those in flight count as lost.
func (f *Flows) SentBetween(start, end time.Time) (d Delivery) {
	f.mu.Lock()
	defer f.mu.Unlock()
	var delays []time.Duration
	for _, r := range f.rounds {
		if !r.sent.Before(start) && r.sent.Before(end) {
			d.Sent += len(r.arrived)
			delays = append(delays, r.delays...)
		}
	}
	d.Lost = d.Sent - len(delays)
	if len(delays) > 0 {
		slices.Sort(delays)
		d.MedianDelay = delays[len(delays)/2]
	}
	return d
}

// Stop ends the flows, gives the last round up to a second to arrive, and reports.
func (f *Flows) Stop() FlowReport {
	f.stop()
	poll(time.Second, func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		return f.rounds[len(f.rounds)-1].whole()
	})
	return f.Report()
}

// LabelsByFlow returns the outer labels that each of the flows used in a capture, by inner source port.
func (f *Flows) LabelsByFlow(outer Packets) map[uint16][]uint32 {
	labels := map[uint16][]uint32{}
	for _, p := range f.Among(outer) {
		if inner, _ := p.Inner(); !slices.Contains(labels[inner.SrcPort], p.Label) {
			labels[inner.SrcPort] = append(labels[inner.SrcPort], p.Label)
		}
	}
	return labels
}

// Among returns the outer packets that carry the flows.
func (f *Flows) Among(outer Packets) Packets { return outer.Where(f.carriedBy) }

func (f *Flows) carriedBy(outer Packet) bool {
	inner, ok := outer.Inner()
	return ok && inner.DstPort == f.Port
}
