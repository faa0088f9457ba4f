package reroute

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
)

const (
	// Each lost packet but the first earns samplesPerLoss, up to two rounds of maxLossSamples. The
	// gap between rounds doubles while the loss goes on, and starts afresh after lossCalm.
	samplesPerLoss = 8
	maxLossSamples = 32
	firstLossGap   = 20 * time.Millisecond
	maxLossGap     = 400 * time.Millisecond
	lossCalm       = time.Second

	// Lost packets over largeLoss bytes are sampled at their own size too.
	largeLoss = 512

	// Only fewLost packets or more make it worth looking for a leg that loses some.
	fewLost    = 3
	lossMemory = 4 * time.Second

	// A peer that does not count shows no loss. So each packet sent to it earns samplesPerPacket,
	// which go in twos, sweepGap apart, as far as the budget pays for them.
	samplesPerPacket = 4
	maxSweepCredit   = 240
	sweepGap         = 25 * time.Millisecond

	// A path is busy until busyFor after its data stops, since a fault stalls TCP.
	busyFor = 3 * time.Second
)

// sampler paces the probes that look for a failing entropy.
type sampler struct {
	asker     *probing.Asker
	packets   uint64
	busyUntil time.Time

	// forLoss samples have been earned by lost packets of lostSize.
	forLoss, lostSize int
	lossGap           probing.Backoff
	// lostLately counts the packets lost with no gap over lossMemory, the last at lastLoss.
	lostLately int
	lastLoss   time.Time

	sweepCredit int
	sweep       *probing.Round
	// entry is the last of the table's to have been tried.
	entry int
}

func (s *sampler) busy(now time.Time) bool { return now.Before(s.busyUntil) }

// Sent reports the count of data packets sent so far. Call it about four times a second.
func (m *Monitor) Sent(now time.Time, total uint64) {
	s := &m.sampler
	packets := probing.Rise(s.packets, total)
	// Even an idle device sends a packet now and then.
	s.packets = total
	if packets > 1 || packets == 1 && s.busy(now) {
		s.busyUntil = now.Add(busyFor)
		s.sweepCredit = min(s.sweepCredit+samplesPerPacket*int(min(packets, maxSweepCredit)), maxSweepCredit)
	}
}

func (m *Monitor) dataLost(now time.Time, packets, size int) {
	s := &m.sampler
	if now.Sub(s.lastLoss) > lossMemory {
		s.lostLately = 0
	}
	s.lostLately += packets
	s.lastLoss = now
	s.busyUntil = now.Add(busyFor)
	// One packet by itself is most likely chance.
	earned := samplesPerLoss * min(packets, s.lostLately-1, maxLossSamples)
	s.forLoss = min(s.forLoss+earned, 2*maxLossSamples)
	s.lostSize = size
}

// dataSuffers reports whether data is being lost or, where nobody counts it, may be.
func (m *Monitor) dataSuffers(now time.Time) bool {
	s := &m.sampler
	losing := s.lostLately >= fewLost && now.Sub(s.lastLoss) <= lossMemory
	return s.busy(now) && (losing || !m.prober.PeerCounts)
}

// advanceSamples asks for the samples that are due, and returns when more will be.
func (m *Monitor) advanceSamples(now time.Time) time.Time {
	s := &m.sampler
	switch {
	case !s.busy(now):
		s.forLoss = 0
		s.sweepCredit = 0
	case m.prober.PeerCounts:
		return m.sampleForLoss(now)
	case s.sweepCredit > 0:
		due, next := s.sweep.Follow(now, sweepGap, probing.Recheck)
		if due {
			s.sweepCredit -= 2
			s.sweep = m.askSamples(probing.Recheck, 2, 0)
		}
		return next
	}
	return time.Time{}
}

func (m *Monitor) sampleForLoss(now time.Time) time.Time {
	s := &m.sampler
	switch {
	case s.forLoss == 0 || s.asker.Busy() || m.urgent.Busy():
		return time.Time{}
	case s.lossGap.Waiting(now):
		return s.lossGap.Ends
	}
	s.lossGap.ResetIfCalm(now, lossCalm)
	s.lossGap.Start(now, firstLossGap, maxLossGap)
	// Small samples find a dead leg as well, and cost less, so they go first.
	count := min(s.forLoss, maxLossSamples)
	size := 0
	if s.lostSize > largeLoss && s.lossGap.Wait == maxLossGap && m.prober.Rand.Bool() {
		size = s.lostSize
	}
	s.forLoss -= count
	m.askSamples(probing.Suspicion, count, size)
	return time.Time{}
}

func (m *Monitor) askSamples(purpose probing.Purpose, count, size int) *probing.Round {
	requests := make([]probing.Request, count)
	for i := range requests {
		requests[i] = m.request(probing.Probe{Size: size, Zero: m.verdict.SendZero}, m.nextSample(), nil)
		requests[i].Sample = true
	}
	return m.sampler.asker.Ask(&probing.Round{Purpose: purpose, Requests: requests})
}

func (m *Monitor) nextSample() uint32 {
	table := m.table()
	if len(table) == 0 {
		return m.fresh()
	}
	m.sampler.entry = (m.sampler.entry + 1) % len(table)
	return table[m.sampler.entry]
}

func (m *Monitor) sampleLost(_ time.Time, p probing.Probe, silent bool) {
	if m.prober.Quiet && p.Zero && m.fellBack() {
		return // Checksums cost a trickle nothing, so legs that carry zero are not worth a search.
	}
	m.suspicion.raise(p)
	if silent && p.Size == 0 {
		m.silence.lost++
		m.silence.lastLost = p
	}
}
