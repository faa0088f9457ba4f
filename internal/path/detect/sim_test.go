package detect_test

import (
	"fmt"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/internal/path/detect"
	"github.com/udptund/udptund/internal/path/loss"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/path/reroute"
	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/keepalive"
)

const (
	ms        = time.Millisecond
	autoPorts = 16
	flowCount = 64
	// headers is what the tunnel adds to a packet. The others are the sizes of control messages.
	headers, requestSize, answerSize, countsSize = 56, 127, 100, 59
)

var (
	fixedPort    = probing.Ports{Numbers: []uint16{6081}}
	sixteenPorts = probing.Ports{Numbers: []uint16{6081, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}, Prove: true}
)

// peerKind is what the far end is.
type peerKind int

const (
	current  peerKind = iota
	released          // does not count, and always answers from the tunnel port
	standard          // does not count, and always answers on the same entropy
)

// setup describes a simulated path. The zero value has eight legs, chosen by label, default settings and busy traffic.
type setup struct {
	legs                         int
	portsOnly                    bool
	peer                         peerKind
	idle, noZero, reportOnly     bool
	fixedPort, noLabels, noStart bool
	// bothEnds runs detectors at the far end too. Otherwise it only answers.
	bothEnds bool
	limiter  *probing.Limiter
}

// path is one end of a tunnel, and the network that leads to the other and back.
type path struct {
	*simpath.World
	*detect.Set
	setup
	cfg       detect.Config
	far       *path
	out, back network
	seed      uint64
	flows     [flowCount]uint32

	traffic traffic
	sent    detect.Traffic
	// counts are the far end's, of the data from this one.
	counts loss.Reading
	// peerDrops is the share of data that the far end drops itself. It answers nothing until pausedUntil.
	peerDrops   float64
	pausedUntil time.Time
	// socketShare of the data gets as far as being sent on the socket path.
	socketShare float64
	answers     *rate.Limiter

	// The detectors run only when the daemon would run them.
	wake, reported time.Time
	busy, trying   bool
	tally
}

// tally is what has happened at one end.
type tally struct {
	probes, controlBytes, dataBytes int
	data, lost                      int
	lastLoss                        time.Time
	// trials counts the times that steps were tried, and steps the wake-ups with one kept.
	trials, steps int
}

func newPath(w *simpath.World, s setup) *path {
	p := newEnd(w, s)
	w.Drive(p.poll)
	w.Describe(p.status)
	if s.bothEnds {
		p.far = newEnd(w, s)
		p.far.far, p.far.out, p.far.back = p, p.network(&p.back), p.network(&p.out)
		w.Drive(func() time.Time { return probing.Earliest(p.poll(), p.far.poll()) })
	}
	if !s.noStart {
		p.Await(2*time.Minute, "the start", p.started)
		p.Pass(time.Second)
		p.Drift(time.Second)
	}
	return p
}

func newEnd(w *simpath.World, s setup) *path {
	p := &path{World: w, setup: s, seed: w.Rand.Uint64(), answers: rate.NewLimiter(1000, 600), counts: loss.Reading{Epoch: 1}, socketShare: 1}
	if p.legs == 0 {
		p.legs = 8
	}
	if p.limiter == nil {
		p.limiter = probing.NewLimiter()
	}
	for i := range p.flows {
		p.flows[i] = w.Rand.Uint32() | 1<<w.Rand.IntN(20)
	}
	p.cfg = detect.Config{
		Keepalive: keepalive.Config{SendZero: !s.noZero}, Legs: reroute.Config{ReportOnly: s.reportOnly, Ports: fixedPort}, LinkMTU: 1500,
	}
	if !s.fixedPort && s.peer != standard {
		p.cfg.Legs.Ports = sixteenPorts
	}
	if s.noLabels {
		p.cfg.Legs.Label.Mode = flowlabel.Fixed
	}
	p.Set = detect.New(detect.Options{Limiter: p.limiter, Random: w.Rand}, p.cfg, w.Now())
	if !s.idle {
		p.setTraffic(busy)
	}
	return p
}

// poll does what a path's goroutine does when it wakes.
func (p *path) poll() time.Time {
	now := p.Now()
	if now.Before(p.wake) {
		return p.wake
	}
	if now.Sub(p.reported) >= 250*ms {
		p.busy, p.reported = p.sent.Packets != p.Counts.Sent || p.busy && p.traffic.gap > 0 && p.traffic.gap < 250*ms, now
		p.Report(now, p.sent)
	}
	p.Count(p.sent.Packets, p.sent.ByKernel)
	for probe, ok := p.Poll(now); ok; probe, ok = p.Poll(now) {
		p.sendProbe(probe)
	}
	v := p.verdict()
	if v.Trying && !p.trying {
		p.trials++
	}
	if p.trying = v.Trying; v.Steps != 0 && !v.Trying {
		p.steps++
	}
	if p.wake = probing.Earliest(p.Next(), p.reported.Add(1100*ms)); p.busy {
		p.wake = probing.Earliest(p.wake, p.reported.Add(250*ms))
	}
	// Real timers are a little late. Exact ones would stay in step with a full queue.
	p.wake = p.wake.Add(time.Duration(p.Rand.Int64N(int64(ms / 2))))
	return p.wake
}

func (p *path) sendProbe(probe probing.Probe) {
	if probe.Zero && p.noZero {
		p.Fatalf("a probe has a zero checksum, which is not enabled")
	}
	request, sent := p.datagram(probe.Flow, probe.Zero, 0), p.sent
	request.size = max(probe.Size, requestSize)
	if probe.FullSize {
		request.size = p.MTU
	} else if probe.Counted {
		request.size += countsSize
	}
	p.probes, p.controlBytes = p.probes+1, p.controlBytes+request.size
	p.carry(p.out, request, func() {
		if !p.answers.AllowN(p.Now(), 1) {
			p.Fatalf("more requests than a peer answers")
		}
		p.After(max(p.pausedUntil.Sub(p.Now()), 0), func() { p.answer(probe, sent) })
	})
}

func (p *path) answer(probe probing.Probe, sent detect.Traffic) {
	entropy, _ := new(probing.Entropies).Answer(probe.Nonce, probe.AnyPort && p.peer == current)
	if p.peer == standard {
		entropy = 1
	}
	d, answer := p.datagram(entropy, false, 1), probing.Answer{Nonce: probe.Nonce, AcceptsZero: true}
	if d.size = answerSize; probe.Counted {
		d.size, answer.Counts = answerSize+countsSize, p.counts
		answer.Counts.Sent, answer.Counts.SentBytes = sent.Packets, sent.Bytes
	}
	if p.far != nil {
		p.far.controlBytes += d.size
	}
	p.carry(p.back, d, func() {
		p.Count(p.sent.Packets, p.sent.ByKernel)
		if p.wake = p.Now(); p.Answered(p.Now(), answer) {
			p.PeerCounts = p.peer == current
		}
	})
}

// entropies returns what the datapaths give the flows.
func (p *path) entropies() (all [flowCount]uint32) {
	for i, hash := range p.flows {
		all[i] = p.Steering.Entropies.Entropy(hash)
	}
	return all
}

// whole reports whether no flow is sent into a fault.
func (p *path) whole() bool {
	for _, entropy := range p.entropies() {
		d := p.datagram(entropy, p.sendsZero(), 0)
		d.size = headers + p.traffic.size
		if lost, _ := p.out(d); lost > 0.05 || !p.up() {
			return false
		}
	}
	return true
}

func (p *path) started() bool             { return p.up() && p.sendsZero() != p.noZero }
func (p *path) up() bool                  { return !p.Down }
func (p *path) sendsZero() bool           { return p.Keepalive.Verdict().SendZero }
func (p *path) warns() bool               { return p.Legs.Legs().Failure != reroute.None }
func (p *path) quiet() bool               { return !p.warns() && len(p.Steering.Entropies.Table) == 0 }
func (p *path) verdict() stepdown.Verdict { return p.Data.Verdict(p.Now()) }

// healthy reports whether status would show nothing wrong.
func (p *path) healthy() bool {
	return p.up() && !p.warns() && !p.verdict().Lost && !p.Counts.Unanswered(p.Now())
}

func (p *path) portsInUse() int {
	return len(slices.Compact(slices.Sorted(slices.Values(p.Steering.Entropies.SourcePorts()))))
}

// probeRate runs for a time, and returns the probes sent in a second.
func (p *path) probeRate(d time.Duration) float64 {
	p.probes = 0
	p.Pass(d)
	return float64(p.probes) / d.Seconds()
}

func (p *path) status() string {
	share, known := p.Counts.Share(p.Now())
	return fmt.Sprintf("%s, %+v, %+v, loss %v (known %v, unanswered %v)",
		p.Keepalive.Verdict().Reason, p.Legs.Legs(), p.verdict(), share, known, p.Counts.Unanswered(p.Now()))
}
