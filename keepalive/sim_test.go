package keepalive_test

import (
	"time"

	"golang.org/x/time/rate"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/keepalive"
)

const (
	ms       = time.Millisecond
	dataTick = 250 * ms
)

type fate int

const (
	passes fate = iota
	dropped
	damaged
)

// packet is what a middlebox sees.
type packet struct {
	keepalive.Probe
	data bool
}

type middlebox func(packet) fate

// load is the data sent in each dataTick.
type load struct {
	packets, size uint64
	// protected data carries a CRC, and crosses the simulated path.
	protected bool
}

var (
	idle      = load{}
	slowFlows = load{packets: 16, size: 84}
	bulk      = load{packets: 20000, size: 1400}
	frames    = load{packets: 10, size: 100, protected: true}
)

// path joins a Monitor to a peer.
type path struct {
	*simpath.World
	monitor *keepalive.Monitor
	box     middlebox
	load    load
	sent    keepalive.Traffic

	peer     keepalive.Answer
	peerGone bool
	answers  *rate.Limiter

	probes, zeros, fullSize int
}

func newPath(w *simpath.World, l load) *path {
	p := &path{World: w, load: l, peer: keepalive.Answer{AcceptsZero: true}, answers: rate.NewLimiter(1000, 600)}
	p.monitor = keepalive.New(keepalive.Config{SendZero: true, Random: w.Rand}, w.Now())
	w.Drive(p.poll)
	w.Every(dataTick, p.sendData)
	return p
}

// trustedPath has had zero checksums in use for a little while.
func trustedPath(w *simpath.World, l load) *path {
	p := newPath(w, l)
	p.Await(30*time.Second, "validation", p.sendsZero)
	p.Pass(time.Second)
	p.Drift(time.Second)
	return p
}

func (p *path) poll() time.Time {
	for probe, ok := p.monitor.Poll(p.Now()); ok; probe, ok = p.monitor.Poll(p.Now()) {
		if probe.Flow&0xFFFFF == 0 {
			p.Fatalf("probe with label 0")
		}
		p.probes++
		if probe.Zero {
			p.zeros++
		}
		if probe.FullSize {
			p.fullSize++
		}
		p.carry(packet{Probe: probe}, func() { p.answer(probe) })
	}
	return p.monitor.Next()
}

func (p *path) carry(pkt packet, arrive func()) {
	outcome := passes
	if p.box != nil {
		outcome = p.box(pkt)
	}
	p.Cross(func() {
		switch {
		case p.peerGone || outcome == dropped || pkt.Zero && !p.peer.AcceptsZero:
		case outcome == passes:
			arrive()
		case pkt.Zero:
			p.peer.Damaged++
		}
	})
}

func (p *path) answer(probe keepalive.Probe) {
	if !p.answers.AllowN(p.Now(), 1) {
		return
	}
	answer := p.peer
	answer.Nonce = probe.Nonce
	p.Cross(func() { p.monitor.Answered(p.Now(), answer) })
}

func (p *path) sendData() {
	p.sent.Packets += p.load.packets
	p.sent.Bytes += p.load.packets * p.load.size
	if p.load.protected && p.sendsZero() {
		for range p.load.packets {
			p.sent.Protected++
			p.carry(packet{keepalive.Probe{Flow: p.Rand.Uint32(), Zero: true}, true}, func() { p.peer.Intact++ })
		}
	}
	p.monitor.Sent(p.Now(), p.sent)
}

func (p *path) sendsZero() bool { return p.monitor.Verdict().SendZero }
func (p *path) fellBack() bool  { return !p.sendsZero() }

func (p *path) is(reason keepalive.Reason) func() bool {
	return func() bool { return p.monitor.Verdict().Reason == reason }
}

// treats makes a middlebox that deals one fate to the packets that match.
func treats(outcome fate, match func(packet) bool) middlebox {
	return func(pkt packet) fate {
		if match(pkt) {
			return outcome
		}
		return passes
	}
}

func everything(packet) bool       { return true }
func zeros(pkt packet) bool        { return pkt.Zero }
func largeZeros(pkt packet) bool   { return pkt.Zero && pkt.FullSize }
func oneLeg(pkt packet) bool       { return pkt.Flow%8 == 3 }
func zerosOnALeg(pkt packet) bool  { return pkt.Zero && oneLeg(pkt) }
func zerosOfData(pkt packet) bool  { return pkt.Zero && pkt.data }
func largePackets(pkt packet) bool { return pkt.FullSize }

func (p *path) share(odds float64, match func(packet) bool) func(packet) bool {
	return func(pkt packet) bool { return match(pkt) && p.Chance(odds) }
}
