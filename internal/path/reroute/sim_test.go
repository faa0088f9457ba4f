package reroute_test

import (
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/internal/path/reroute"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/packet"
	"github.com/udptund/udptund/keepalive"
)

const (
	ms        = time.Millisecond
	autoPorts = 16
	flowCount = 64
)

var (
	fixedPort    = reroute.Ports{Numbers: []uint16{6081}}
	sixteenPorts = reroute.Ports{Numbers: []uint16{6081, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}, Prove: true}
)

// peerKind is how the far end picks the entropy of its answers.
type peerKind int

const (
	current  peerKind = iota
	released          // by the nonce, but always from the tunnel port
	standard          // always the same
)

// setup describes a simulated path. The zero value has eight legs, chosen by label, and default settings.
type setup struct {
	legs                         int
	portsOnly                    bool
	peer                         peerKind
	idle, noZero, reportOnly     bool
	fixedPort, noLabels, noStart bool
	budget                       *reroute.Budget
}

// datagram is what the network sees of a packet.
type datagram struct {
	leg, port int
	zero      bool
}

// network says what share of the datagrams like d are lost, and how long the rest are held up.
type network func(d datagram) (loss float64, delay time.Duration)

// path joins a Monitor to a peer over a multipath route.
type path struct {
	*simpath.World
	setup
	cfg       reroute.Config
	monitor   *reroute.Monitor
	out, back network
	seed      uint64
	flows     [flowCount]uint32
	// rate is the data's, in packets a second.
	rate    uint64
	sent    keepalive.Traffic
	answers *rate.Limiter

	probes int
}

func newPath(w *simpath.World, s setup) *path {
	p := &path{World: w, setup: s, seed: w.Rand.Uint64(), answers: rate.NewLimiter(1000, 600)}
	if p.legs == 0 {
		p.legs = 8
	}
	if !s.idle {
		p.rate = 1000
	}
	if p.budget == nil {
		p.budget = reroute.NewBudget()
	}
	for i := range p.flows {
		p.flows[i] = w.Rand.Uint32() | 1<<w.Rand.IntN(20)
	}
	p.cfg = reroute.Config{Keepalive: keepalive.Config{SendZero: !s.noZero, Random: w.Rand}, ReportOnly: s.reportOnly, Ports: fixedPort}
	if !s.fixedPort && s.peer != standard {
		p.cfg.Ports = sixteenPorts
	}
	if s.noLabels {
		p.cfg.Label.Mode = flowlabel.Fixed
	}
	p.monitor = reroute.New(p.cfg, p.budget, w.Now())
	w.Drive(p.poll)
	w.Every(250*ms, p.sendData)
	if !s.noStart {
		p.Await(30*time.Second, "the start", p.started)
		p.Pass(time.Second)
		p.Drift(time.Second)
	}
	return p
}

func (p *path) started() bool { v := p.monitor.Verdict(); return v.Up && v.SendZero != p.noZero }

func (p *path) sendData() {
	p.sent.Packets += p.rate / 4
	p.sent.Bytes += p.rate / 4 * 100
	p.monitor.Sent(p.Now(), p.sent)
}

func (p *path) poll() time.Time {
	for probe, ok := p.monitor.Poll(p.Now()); ok; probe, ok = p.monitor.Poll(p.Now()) {
		p.probes++
		if probe.Zero && p.noZero {
			p.Fatalf("a probe has a zero checksum, which is not enabled")
		}
		p.carry(p.out, p.datagram(probe.Flow, probe.Zero, 0), func() { p.answer(probe) })
	}
	return p.monitor.Next()
}

func (p *path) answer(probe reroute.Probe) {
	if !p.answers.AllowN(p.Now(), 1) {
		p.Fatalf("more requests than a peer answers")
	}
	entropy, _ := new(reroute.Routes).Answer(probe.Nonce, probe.AnyPort && p.peer == current)
	if p.peer == standard {
		entropy = 1
	}
	p.carry(p.back, p.datagram(entropy, false, 1), func() {
		p.monitor.Answered(p.Now(), keepalive.Answer{Nonce: probe.Nonce, AcceptsZero: true})
	})
}

func (p *path) carry(n network, d datagram, arrive func()) {
	if n == nil {
		p.Cross(arrive)
		return
	}
	switch loss, delay := n(d); {
	case p.Chance(loss):
	case delay > 0:
		p.After(delay, func() { p.Cross(arrive) })
	default:
		p.Cross(arrive)
	}
}

// datagram hashes an entropy to a leg, differently in each direction.
func (p *path) datagram(entropy uint32, zero bool, direction uint64) datagram {
	port := flowlabel.PortIndex(entropy, len(p.cfg.Ports.Numbers))
	label := p.cfg.Label.Confine(entropy) & packet.LabelMask
	if p.portsOnly {
		label = 0
	}
	hash := p.seed ^ direction<<40 ^ uint64(port)<<20 ^ uint64(label)
	for range 3 {
		hash = (hash ^ hash>>31) * 0x9E3779B97F4A7C15
	}
	return datagram{leg: int(hash>>33) % p.legs, port: port, zero: zero}
}

// entropies returns what the datapaths give the flows.
func (p *path) entropies() (all [flowCount]uint32) {
	for i, hash := range p.flows {
		all[i] = p.monitor.Routes().Entropy(hash)
	}
	return all
}

func (p *path) legOf(entropy uint32) int { return p.datagram(entropy, false, 0).leg }

// busyLeg returns a leg that some flow takes.
func (p *path) busyLeg() int { return p.legOf(p.entropies()[0]) }

// whole reports whether no flow is sent into a fault.
func (p *path) whole() bool {
	v := p.monitor.Verdict()
	for _, entropy := range p.entropies() {
		if loss, _ := p.out(p.datagram(entropy, v.SendZero, 0)); loss > 0 || !v.Up {
			return false
		}
	}
	return true
}

func (p *path) up() bool        { return p.monitor.Verdict().Up }
func (p *path) sendsZero() bool { return p.monitor.Verdict().SendZero }
func (p *path) warns() bool     { return p.monitor.Legs().Failure != reroute.None }
func (p *path) quiet() bool     { return !p.warns() && len(p.monitor.Routes().Table) == 0 }

func (p *path) portsInUse() int {
	return len(slices.Compact(slices.Sorted(slices.Values(p.monitor.Routes().SourcePorts()))))
}

// probeRate runs for a time, and returns the probes sent in a second.
func (p *path) probeRate(d time.Duration) float64 {
	p.probes = 0
	p.Pass(d)
	return float64(p.probes) / d.Seconds()
}

// loses makes a network that loses a share of the datagrams that match.
func loses(share float64, match func(datagram) bool) network {
	return func(d datagram) (float64, time.Duration) {
		if match(d) {
			return share, 0
		}
		return 0, 0
	}
}

func everything(datagram) bool           { return true }
func otherPorts(d datagram) bool         { return d.port != 0 }
func onLeg(leg int) func(datagram) bool  { return func(d datagram) bool { return d.leg == leg } }
func offLeg(leg int) func(datagram) bool { return func(d datagram) bool { return d.leg != leg } }
func zerosOn(leg int) func(datagram) bool {
	return func(d datagram) bool { return d.zero && d.leg == leg }
}
