package roaming

import (
	"maps"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// The gap between a tunnel's introductions doubles up to longestGap.
	longestGap = 2 * time.Second
	// The peer is taken to lack a tunnel once it has ignored this many, and answered about others in between.
	mostIgnored = 8
	// The allowance for rechecks pays for under two introductions a second, and a tunnel is down until it has had one.
	// So a path may send promptEach for each of its tunnels in every promptPeriod as it would after a fault.
	promptEach   = 3
	promptPeriod = time.Minute
	// A path takes challenges for its latest 64 introductions only, and confirmations are among those.
	// So it sends at most batchSize in a round trip.
	batchSize = 24
	// shortestBatch keeps a nearby peer under the 1,000 challenges a second that it sends.
	shortestBatch = 30 * time.Millisecond
)

// Introducer is for the end that roams, on a path with several tunnels. The peer learns the path for each
// tunnel by itself. So one tunnel's answers can keep the path up while the peer has lost track of another.
// The Introducer notices whose requests go unanswered, and introduces those tunnels. It is not safe for concurrent use.
type Introducer struct {
	prober *probing.Prober
	asker  *probing.Asker
	// lacking is told of each tunnel that the peer does not seem to have.
	lacking func(now time.Time, vni uint32)

	tunnels map[uint32]bool
	// awaited has the tunnels that have not been answered about since they were last asked about.
	awaited    map[uint32]*introductions
	lastAnswer time.Time
	// prompt counts the prompt introductions of the period that ends at periodEnds.
	prompt     int
	periodEnds time.Time
	// batch counts the introductions of the round trip that ends at batchEnds.
	batch     int
	batchEnds time.Time
}

// introductions are those of one tunnel.
type introductions struct {
	// gap ends when the next is due.
	gap     probing.Backoff
	latest  *probing.Round
	sent    int
	ignored int
}

// NewIntroducer returns an Introducer that asks p for its probes, and follows no tunnel yet.
func NewIntroducer(p *probing.Prober, lacking func(now time.Time, vni uint32)) *Introducer {
	in := &Introducer{prober: p, asker: p.NewAsker(), lacking: lacking}
	p.Attach(probing.Detector{Advance: in.advance})
	return in
}

// Follow names the path's tunnels. Those that are new are introduced, unless they are soon answered about.
func (in *Introducer) Follow(now time.Time, vnis []uint32) {
	known := in.tunnels
	in.tunnels = nil
	if len(vnis) < 2 {
		in.awaited = nil
		return
	}
	in.tunnels = make(map[uint32]bool, len(vnis))
	for _, vni := range vnis {
		in.tunnels[vni] = true
		if !known[vni] {
			in.await(now, vni)
		}
	}
	maps.DeleteFunc(in.awaited, func(vni uint32, _ *introductions) bool { return !in.tunnels[vni] })
}

// Sent notes a request about a tunnel. If the whole path goes unanswered, the peer may have lost track of all its tunnels.
func (in *Introducer) Sent(now time.Time, vni uint32, pathUnanswered bool) {
	in.await(now, vni)
	if pathUnanswered {
		for other := range in.tunnels {
			in.await(now, other)
		}
	}
}

func (in *Introducer) await(now time.Time, vni uint32) {
	if !in.tunnels[vni] || in.awaited[vni] != nil {
		return
	}
	if in.awaited == nil {
		in.awaited = map[uint32]*introductions{}
	}
	in.awaited[vni] = &introductions{gap: probing.Backoff{Ends: now.Add(in.prober.RTT.Timeout())}}
}

// Answered notes an answer about a tunnel.
func (in *Introducer) Answered(now time.Time, vni uint32) {
	delete(in.awaited, vni)
	in.lastAnswer = now
}

// Confirm asks about a tunnel at once, because the peer has just learnt where it is.
func (in *Introducer) Confirm(vni uint32) {
	probe := probing.Probe{Flow: in.prober.Rand.Flow(), Introduce: true, VNI: vni}
	in.asker.Ask(&probing.Round{Purpose: probing.Keepalive, Requests: []probing.Request{{Probe: probe}}})
}

// Introducing reports whether a tunnel is being introduced. Other requests about it would be lost, through no fault of the path.
func (in *Introducer) Introducing(vni uint32) bool {
	i := in.awaited[vni]
	return i != nil && i.latest != nil
}

func (in *Introducer) advance(now time.Time) (next time.Time) {
	for vni, i := range in.awaited {
		switch {
		case in.prober.Down: // Keepalives introduce the tunnels by turns.
			*i = introductions{}
		case i.latest.Waiting():
		case i.gap.Waiting(now):
			next = probing.Earliest(next, i.gap.Ends)
		case in.joinBatch(now):
			in.introduce(now, vni, i)
			next = probing.Earliest(next, i.gap.Ends)
		default:
			next = probing.Earliest(next, in.batchEnds)
		}
	}
	return next
}

func (in *Introducer) introduce(now time.Time, vni uint32, i *introductions) {
	if i.latest != nil && in.lastAnswer.After(i.latest.LastSent()) {
		i.ignored++
		if i.ignored >= mostIgnored {
			in.lacking(now, vni)
		}
	}
	i.gap.Start(now, in.prober.RTT.Timeout(), longestGap)
	probe := probing.Probe{Flow: in.prober.Rand.Flow(), Introduce: true, VNI: vni}
	purpose := probing.Recheck
	if i.sent < promptEach && in.takePrompt(now) {
		purpose = probing.Burst
	}
	i.sent++
	i.latest = in.asker.Ask(&probing.Round{Purpose: purpose, Requests: []probing.Request{{Probe: probe}}})
}

// joinBatch counts an introduction, unless this round trip has had all of its own.
func (in *Introducer) joinBatch(now time.Time) bool {
	if !now.Before(in.batchEnds) {
		in.batch = 0
		in.batchEnds = now.Add(max(in.prober.RTT.Smoothed(), shortestBatch))
	}
	if in.batch >= batchSize {
		return false
	}
	in.batch++
	return true
}

// takePrompt counts a prompt introduction, unless the period has had all of its own.
func (in *Introducer) takePrompt(now time.Time) bool {
	if !now.Before(in.periodEnds) {
		in.prompt = 0
		in.periodEnds = now.Add(promptPeriod)
	}
	if in.prompt >= promptEach*len(in.tunnels) {
		return false
	}
	in.prompt++
	return true
}
