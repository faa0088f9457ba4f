package keepalive_test

import (
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/keepalive"
)

func TestNoiseIsNotAFault(t *testing.T) {
	for _, c := range []struct {
		name    string
		paths   int
		profile simpath.Profile
		load    load
		noise   func(*path)
	}{
		{"rough and idle", 500, simpath.Rough, idle, func(*path) {}},
		{"rough and busy", 100, simpath.Rough, bulk, func(*path) {}},
		{"lossy with CRC frames", 30, simpath.Lossy, frames, func(*path) {}},
		{"half of everything lost", 30, simpath.Calm, bulk, func(p *path) { p.box = treats(dropped, p.share(0.5, everything)) }},
		{"a dead leg", 30, simpath.Lossy, bulk, func(p *path) { p.box = treats(dropped, oneLeg) }},
		{"a black hole for large packets", 30, simpath.Lossy, bulk, func(p *path) { p.box = treats(dropped, largePackets) }},
		{"a policer that passes one of a burst", 3, simpath.Calm, bulk, policeBursts},
		{"a queue that fills and drains", 30, simpath.Calm, bulk, swingDelay},
		{"a peer that restarts", 50, simpath.Rough, frames, restartPeer},
		{"injected damage", 30, simpath.Calm, frames, func(p *path) { p.Every(100*ms, func() { p.peer.Damaged++ }) }},
		{"injected damage, with reordering", 30, simpath.Calm, frames, func(p *path) {
			p.Jitter = 50 * ms
			p.Every(time.Second, func() { p.peer.Damaged += 3 })
		}},
		{"a flood of damage and loss", 30, simpath.Lossy, idle, func(p *path) { p.Every(100*ms, func() { p.peer.Damaged += 1000 }) }},
		{"forged answers and reports", 30, simpath.Lossy, idle, forge},
	} {
		t.Run(c.name, func(t *testing.T) {
			simpath.Each(t, c.paths, c.profile, func(w *simpath.World) time.Duration {
				p := trustedPath(w, c.load)
				c.noise(p)
				return p.Keep(time.Minute, "zero", p.sendsZero)
			})
		})
	}
}

func policeBursts(p *path) {
	var last time.Time
	p.box = treats(dropped, func(packet) bool {
		again := last.Equal(p.Now())
		last = p.Now()
		return again
	})
}

func swingDelay(p *path) {
	p.Every(3*time.Second, func() { p.Delay = time.Duration(p.Rand.IntN(2)) * 600 * ms })
}

// restartPeer takes the peer away for a moment, and clears its counters.
func restartPeer(p *path) {
	p.Every(7*time.Second, func() {
		p.peerGone = true
		p.After(time.Duration(p.Rand.IntN(1000))*ms, func() {
			p.peerGone, p.peer = false, keepalive.Answer{AcceptsZero: true}
		})
	})
}

func forge(p *path) {
	p.Every(50*ms, func() {
		if p.monitor.Answered(p.Now(), keepalive.Answer{Nonce: p.Rand.Uint64() * p.Rand.Uint64N(2), Damaged: 100}) {
			p.Fatalf("a forged answer was taken")
		}
		p.monitor.Prompt(p.Now())
		p.monitor.Heard(p.Now())
	})
}

func TestCost(t *testing.T) {
	const seconds = 60
	for _, c := range []struct {
		name                      string
		load                      load
		setUp                     func(*path)
		probes, fullSize, wakeups float64
	}{
		{"idle", idle, func(*path) {}, 2.5, 0, 1.25},
		{"slow flows", slowFlows, func(*path) {}, 43, 0, 22},
		{"bulk", bulk, func(*path) {}, 43, 10.1, 22},
		{"fallen back", bulk, func(p *path) { p.box = treats(dropped, zeros) }, 2.2, 0.9, 2.2},
		{"down, and told so", bulk, func(p *path) {
			p.box = treats(dropped, everything)
			p.Every(10*ms, func() { p.monitor.Prompt(p.Now()) })
		}, 1.25, 0, 1.25},
		{"under forged reports", idle, forge, 8.1, 0, 4.1},
	} {
		t.Run(c.name, func(t *testing.T) {
			simpath.Each(t, 5, simpath.Calm, func(w *simpath.World) time.Duration {
				p := trustedPath(w, c.load)
				c.setUp(p)
				p.Pass(5 * time.Second)
				p.probes, p.fullSize, p.Wakeups = 0, 0, 0
				p.Pass(seconds * time.Second)
				if p.probes == 0 || float64(p.probes) > c.probes*seconds || float64(p.fullSize) > c.fullSize*seconds || float64(p.Wakeups) > c.wakeups*seconds {
					p.Fatalf("in %d s: %d probes, %d full-size, %d wake-ups", seconds, p.probes, p.fullSize, p.Wakeups)
				}
				return 0
			})
		})
	}
}

func TestFollowsBothPortLists(t *testing.T) {
	simpath.Each(t, 100, simpath.Rough, func(w *simpath.World) time.Duration {
		p := trustedPath(w, slowFlows)
		requireNoZeros := func(reason keepalive.Reason) {
			p.zeros = 0
			p.Keep(10*time.Second, string(reason), p.is(reason))
			if p.zeros > 0 || p.sendsZero() {
				p.Fatalf("%d zero-checksum probes under %s", p.zeros, reason)
			}
		}

		p.peer.AcceptsZero = false
		took := p.Await(3*time.Second, "a change", p.fellBack)
		requireNoZeros(keepalive.PeerRefuses)

		p.peer.AcceptsZero = true
		p.Await(30*time.Second, "zero", p.sendsZero)

		p.monitor.Reconfigure(p.Now(), keepalive.Config{})
		requireNoZeros(keepalive.PortNotEnabled)

		p.monitor.Reconfigure(p.Now(), keepalive.Config{SendZero: true})
		p.Await(30*time.Second, "zero", p.sendsZero)
		return took
	})
}

func TestHearingThePeerBringsThePathUp(t *testing.T) {
	simpath.Each(t, 100, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, idle)
		p.monitor.Reconfigure(p.Now(), keepalive.Config{Interval: time.Minute, SendZero: true})
		p.peerGone = true
		p.Keep(3*time.Minute, "down", p.is(keepalive.PathDown))
		p.peerGone = false
		p.monitor.Heard(p.Now())
		return p.Await(200*ms, "zero", p.sendsZero)
	})
}

func TestAnyIntervalWorksOnALongPath(t *testing.T) {
	for _, interval := range []time.Duration{50 * ms, 200 * ms, 10 * time.Second} {
		t.Run(interval.String(), func(t *testing.T) {
			simpath.Each(t, 20, simpath.Rough, func(w *simpath.World) time.Duration {
				p := trustedPath(w, idle)
				p.monitor.Reconfigure(p.Now(), keepalive.Config{Interval: interval, SendZero: true})
				p.Keep(30*time.Second, "zero", p.sendsZero)
				p.peerGone = true
				return p.Await(3*interval+3*time.Second, "down", p.is(keepalive.PathDown))
			})
		})
	}
}

// A process that was stopped for a while must ask before it declares the path down.
func TestClockJumpIsNotAnOutage(t *testing.T) {
	now := time.Now()
	m := keepalive.New(keepalive.Config{}, now)
	probe, _ := m.Poll(now)
	m.Answered(now, keepalive.Answer{Nonce: probe.Nonce})

	now = now.Add(time.Hour)
	_, asked := m.Poll(now)
	if v := m.Verdict(); !asked || !v.Up {
		t.Fatalf("asked: %v; verdict %+v", asked, v)
	}
}
