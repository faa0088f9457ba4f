package pathprobe_test

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/pathprobe"
)

const ms = time.Millisecond

// load is the data sent in each quarter of a second.
type load struct{ packets, size uint64 }

var (
	idle = load{}
	bulk = load{packets: 20000, size: 1400}
)

// path joins a Discoverer to a peer over eight legs.
type path struct {
	*simpath.World
	*pathprobe.Discoverer
	link int
	legs [8]int
	// reports makes routers send Packet Too Big.
	reports  bool
	peerGone bool
	// drops, if set, loses probes besides the weather.
	drops func(pathprobe.Probe) bool

	load           load
	packets, bytes uint64
	probes         int
}

func newPath(w *simpath.World, cfg pathprobe.Config, l load) *path {
	cfg.Random = w.Rand
	p := &path{World: w, Discoverer: pathprobe.New(cfg, w.Now()), link: cfg.LinkMTU, load: l, peerGone: cfg.Unanswered}
	p.limit(cfg.LinkMTU)
	w.Drive(p.poll)
	w.Every(250*ms, func() { p.sendData(p.load) })
	return p
}

// settledPath has carried its link's MTU for a while.
func settledPath(w *simpath.World, link int, l load) *path {
	p := newPath(w, pathprobe.Config{LinkMTU: link}, l)
	p.Pass(3 * time.Second)
	p.Drift(15 * time.Second)
	return p
}

func (p *path) poll() time.Time {
	for probe, ok := p.Poll(p.Now()); ok; probe, ok = p.Poll(p.Now()) {
		p.probes++
		switch limit := p.legs[probe.Flow%8]; {
		case probe.Size < pathprobe.MinMTU || probe.Size > p.link || probe.Flow == 0:
			p.Fatalf("cannot send %+v", probe)
		case probe.Size > limit:
			p.refuse(probe.Flow, binary.BigEndian.AppendUint64(slices.Clone(geneveHeader), probe.Nonce))
		case !p.peerGone && (p.drops == nil || !p.drops(probe)):
			p.Cross(func() { p.Cross(func() { p.Answered(p.Now(), probe.Nonce) }) })
		}
	}
	return p.Next()
}

func (p *path) sendData(l load) {
	p.packets += l.packets
	p.bytes += l.packets * l.size
	p.Sent(p.Now(), p.packets, p.bytes)
	if flow := p.Rand.Uint32() | 8; l.packets > 0 && p.MTU() > p.legs[flow%8] {
		p.refuse(flow, geneveHeader)
	}
}

func (p *path) refuse(flow uint32, quote []byte) {
	if report := (pathprobe.Report{TooBig: true, MTU: p.legs[flow%8], Quote: quote}); p.reports {
		p.Cross(func() { p.TooBig(p.Now(), report, flow) })
	}
}

// forge floods the Discoverer with reports about flows on the first leg.
func (p *path) forge() {
	p.Every(20*ms, func() {
		quote := binary.BigEndian.AppendUint64(slices.Clone(geneveHeader), p.Rand.Uint64())
		p.TooBig(p.Now(), pathprobe.Report{TooBig: true, MTU: 1270 + p.Rand.IntN(100), Quote: quote}, p.Rand.Uint32()&^7|8)
	})
}

func (p *path) limit(mtu int) {
	for i := range p.legs {
		p.legs[i] = mtu
	}
}

// below draws an MTU under the given one.
func (p *path) below(mtu int) int { return pathprobe.MinMTU + p.Rand.IntN(mtu-pathprobe.MinMTU) }

func (p *path) exact() bool { return p.MTU() == slices.Min(p.legs[:]) }
func (p *path) fits() bool  { return p.MTU() <= slices.Min(p.legs[:]) }
