package reroute

import (
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/keepalive"
)

const (
	// A second of data earns minSampleRate samples, and one more for every packetsPerSample.
	// At maxSampleRate a dead leg in eight escapes for a second with odds of 2 in 100,000.
	minSampleRate, packetsPerSample, maxSampleRate = 8, 12, 80
	// No packet earns more than samplesPerPacket, so a trickle costs little.
	samplesPerPacket = 4
	// After a pause sampleBurst may go at once, since a leg may have died meanwhile.
	sampleBurst = 48
	// Samples go out in batches, sampleGap apart, until sampleTail after the data stops.
	sampleGap, sampleTail = 50 * time.Millisecond, 3 * time.Second
)

// sampler paces the probes that look for a failing entropy while data flows.
type sampler struct {
	packets uint64
	read    time.Time
	// until is when the path turns idle, and wanted the samples earned that have not been sent.
	until  time.Time
	wanted int
	// spent is how far the bucket was from full at filled. It refills at rate a second.
	rate, spent  float64
	filled, next time.Time
	// boosted is when lost data stops holding the rate at its highest.
	boosted time.Time
	// entry is the last of the table's to have been tried.
	entry int
}

func (s *sampler) busy(now time.Time) bool { return now.Before(s.until) }

func (s *sampler) recordSent(now time.Time, total uint64) {
	packets, elapsed := probing.Rise(s.packets, total), max(now.Sub(s.read), sampleGap)
	s.packets, s.read = total, now
	if packets == 0 || packets == 1 && !s.busy(now) {
		return // Even an idle device sends a packet now and then. If it is lost, DataLost follows.
	}
	rate := minSampleRate + float64(packets)/elapsed.Seconds()/packetsPerSample
	if now.Before(s.boosted) {
		rate = maxSampleRate
	} else if s.busy(now) {
		// A fault stalls TCP, so the rate falls slowly.
		rate = max(rate, s.rate*0.9)
	}
	s.earn(now, rate, s.wanted+samplesPerPacket*int(min(packets, maxSampleRate)))
}

func (s *sampler) boost(now time.Time) {
	s.boosted = now.Add(time.Second)
	s.earn(now, maxSampleRate, max(s.wanted, sampleBurst))
}

func (s *sampler) earn(now time.Time, rate float64, wanted int) {
	s.refill(now)
	s.rate, s.wanted = min(rate, maxSampleRate), min(wanted, maxSampleRate*int(sampleTail/time.Second))
	s.until, s.next = now.Add(sampleTail), probing.Latest(s.next, now)
}

func (s *sampler) refill(now time.Time) {
	s.spent, s.filled = max(s.spent-s.rate*now.Sub(s.filled).Seconds(), 0), now
}

func (m *Monitor) samplesDue() time.Time {
	if m.sampler.wanted == 0 || !m.verdict.Up || m.deferred {
		return time.Time{}
	}
	return m.sampler.next
}

func (m *Monitor) sendSamples(now time.Time) {
	s := &m.sampler
	if !probing.Due(m.samplesDue(), now) {
		return
	}
	if !s.busy(now) {
		s.wanted = 0
		return
	}
	s.refill(now)
	for ; s.wanted > 0 && s.spent+1 <= sampleBurst && m.budget.allowSample(now); s.wanted, s.spent = s.wanted-1, s.spent+1 {
		p := keepalive.Probe{Nonce: m.rand.Uint64(), Flow: m.nextSample(), Zero: m.verdict.SendZero}
		m.outbox = append(m.outbox, m.launch(now, flight{Probe: Probe{Probe: p}, own: true, sample: true}, m.usualWayBack(now)))
	}
	s.next = now.Add(max(sampleGap, time.Duration(float64(time.Second)/s.rate)))
}

func (m *Monitor) nextSample() uint32 {
	table := m.routes.Table
	if len(table) == 0 {
		return m.fresh()
	}
	m.sampler.entry = (m.sampler.entry + 1) % len(table)
	return table[m.sampler.entry]
}
