package stepdown_test

import (
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/internal/path/loss"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/path/stepdown"
)

const (
	ms          = time.Millisecond
	socket      = stepdown.Socket
	unsegmented = stepdown.Unsegmented
	checksummed = stepdown.Checksummed
	packetSize  = 200
)

// fault returns the share of data that is lost when it is sent with some steps.
type fault func(stepdown.Steps) float64

// unless loses a share of the data unless all of the steps are in force.
func unless(cure stepdown.Steps, share float64) fault {
	return func(steps stepdown.Steps) float64 {
		if steps&cure == cure && cure != 0 {
			return 0
		}
		return share
	}
}

// path joins a Monitor to a peer that counts.
type path struct {
	*simpath.World
	monitor *stepdown.Monitor
	in      stepdown.Input
	peer    loss.Reading
	fault   fault
	// peerDrops is the share that the peer drops itself, and queue a delay of all that is sent.
	peerDrops float64
	queue     time.Duration
	// socketShare of the data gets as far as being sent on the socket path.
	socketShare float64

	lastLoss      time.Time
	lost, probes  int
	trials, steps int
}

func newPath(w *simpath.World, zero bool) *path {
	p := &path{World: w, monitor: stepdown.New(w.Rand), in: stepdown.Input{Zero: zero}, peer: loss.Reading{Epoch: 1}, socketShare: 1}
	var was stepdown.Verdict
	w.Drive(func() time.Time {
		for probe, ok := p.monitor.Poll(w.Now(), p.in); ok; probe, ok = p.monitor.Poll(w.Now(), p.in) {
			p.probe(probe)
		}
		v := p.verdict()
		if v.Trying && !was.Trying {
			p.trials++
		}
		if was = v; v.Steps != 0 && !v.Trying {
			p.steps++
		}
		return probing.Earliest(p.monitor.Next(w.Now()), w.Now().Add(time.Second))
	})
	w.Pass(3 * time.Second)
	return p
}

func (p *path) verdict() stepdown.Verdict { return p.monitor.Verdict(p.Now()) }

func (p *path) out(arrive func()) { p.After(p.queue, func() { p.Cross(arrive) }) }

func (p *path) probe(probe stepdown.Probe) {
	p.probes++
	sent := p.in.Sent
	p.out(func() {
		counts := p.peer
		counts.Sent, counts.SentBytes = sent, sent*packetSize
		p.Cross(func() { p.monitor.Answered(p.Now(), probe.Nonce, counts) })
	})
}

// send sends packets that share one fate, as a train does.
func (p *path) send(packets uint64) {
	steps := p.verdict().Steps
	if !steps.Has(socket | unsegmented) {
		p.in.SentByKernel += packets
	} else if !p.Chance(p.socketShare) {
		return
	}
	p.in.Sent += packets
	if p.fault != nil && p.Chance(p.fault(steps)) {
		p.lastLoss, p.lost = p.Now(), p.lost+int(packets)
		return
	}
	p.out(func() {
		if p.Chance(p.peerDrops) {
			p.peer.Dropped++
		} else {
			p.peer.Arrived += packets
		}
	})
}

// traffic is a pattern of data, and the times that are promised under it.
type traffic struct {
	name        string
	gap         time.Duration
	train       uint64
	cure, warns time.Duration
}

var (
	steady   = traffic{"steady", 5 * ms, 1, 3 * time.Second, 5 * time.Second}
	trains   = traffic{"trains", 10 * ms, 45, 3 * time.Second, 5 * time.Second}
	pings    = traffic{"pings", time.Second, 1, 10 * time.Second, 10 * time.Second}
	patterns = []traffic{steady, trains, pings}
)

func (p *path) start(t traffic) {
	p.Every(t.gap, func() { p.send(t.train) })
	p.Pass(2 * time.Second)
	p.Drift(time.Second)
}

// awaitStep returns the time from now to the last lost packet.
func (p *path) awaitStep(want stepdown.Steps) time.Duration {
	start := p.Now()
	p.Await(time.Minute, "a step to be kept", func() bool { return p.verdict().Steps != 0 && !p.verdict().Trying })
	if got := p.verdict().Steps; got != want {
		p.Fatalf("kept %q, want %q", got, want)
	}
	return p.lastLoss.Sub(start)
}
