package pathprobe_test

import (
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
	"github.com/udptund/udptund/pathprobe"
)

func TestFindsTheMTUAtStart(t *testing.T) {
	for name, link := range map[string]int{"Ethernet": 1500, "jumbo": 9000, "loopback": 65535} {
		t.Run(name, func(t *testing.T) {
			simpath.Each(t, 200, simpath.Calm, func(w *simpath.World) time.Duration {
				p := newPath(w, pathprobe.Config{LinkMTU: link}, idle)
				p.limit(p.below(link))
				took := p.Await(time.Second, "a change", func() bool { return p.MTU() != link })
				p.Keep(time.Minute, "the exact MTU", p.exact)
				return took
			})
		})
	}
}

func TestFollowsADrop(t *testing.T) {
	wholePath := func(p *path) { p.limit(p.below(p.link)) }
	oneLeg := func(p *path) { p.legs[3] = p.below(p.link) }
	for _, c := range []struct {
		name    string
		profile simpath.Profile
		link    int
		load    load
		fault   func(*path)
		limit   time.Duration
	}{
		{"silent, busy", simpath.Calm, 1500, bulk, wholePath, 1500 * ms},
		{"silent, idle", simpath.Calm, 1500, idle, wholePath, 17 * time.Second},
		{"silent, one stalled flow", simpath.Calm, 1500, idle, func(p *path) { wholePath(p); p.sendData(load{1, 1444}) }, 1500 * ms},
		{"silent, to the least MTU", simpath.Calm, 1500, bulk, func(p *path) { p.limit(1280) }, 1500 * ms},
		{"silent, by one byte", simpath.Calm, 1500, bulk, func(p *path) { p.limit(1499) }, 1500 * ms},
		{"silent, lossy", simpath.Lossy, 1500, bulk, wholePath, 5 * time.Second},
		{"silent, rough, jumbo", simpath.Rough, 9000, bulk, wholePath, 30 * time.Second},
		{"silent, one leg", simpath.Calm, 1500, bulk, oneLeg, 15 * time.Second},
		{"silent, every leg its own", simpath.Calm, 9000, bulk, func(p *path) {
			for i := range p.legs {
				p.legs[i] = p.below(p.link)
			}
		}, 25 * time.Second},
		{"reported", simpath.Calm, 1500, bulk, func(p *path) { wholePath(p); p.reports = true }, 1500 * ms},
		{"one leg, under forged reports", simpath.Calm, 1500, bulk, func(p *path) { oneLeg(p); p.forge() }, 15 * time.Second},
	} {
		t.Run(c.name, func(t *testing.T) {
			simpath.Each(t, 100, c.profile, func(w *simpath.World) time.Duration {
				p := settledPath(w, c.link, c.load)
				c.fault(p)
				took := p.Await(c.limit, "the exact MTU", p.exact)
				p.Keep(20*time.Second, "the exact MTU", p.exact)
				return took
			})
		})
	}
}

func TestSlowSearchLetsDataMoveEarly(t *testing.T) {
	simpath.Each(t, 200, simpath.Rough, func(w *simpath.World) time.Duration {
		p := settledPath(w, 9000, bulk)
		p.limit(p.below(9000))
		return p.Await(12*time.Second, "an MTU that fits", p.fits)
	})
}

func TestHintStartsATrialOnItsFlow(t *testing.T) {
	simpath.Each(t, 200, simpath.Calm, func(w *simpath.World) time.Duration {
		p := settledPath(w, 1500, idle)
		p.legs[3], p.reports = p.below(1500), true
		p.refuse(3, geneveHeader)
		return p.Await(600*ms, "the exact MTU", p.exact)
	})
}

func TestRisesToTheNarrowestLeg(t *testing.T) {
	for name, c := range map[string]struct {
		profile simpath.Profile
		limit   time.Duration
	}{"calm": {simpath.Calm, 20 * time.Second}, "rough": {simpath.Rough, 3 * time.Minute}} {
		t.Run(name, func(t *testing.T) {
			simpath.Each(t, 100, c.profile, func(w *simpath.World) time.Duration {
				p := newPath(w, pathprobe.Config{LinkMTU: 9000}, idle)
				p.limit(1400)
				p.Await(time.Minute, "the exact MTU", p.exact)
				p.Pass(10 * time.Second)
				p.Drift(15 * time.Second)
				p.limit(9000)
				p.legs[5] = 1401 + w.Rand.IntN(7600)
				took := p.Await(c.limit, "a rise", func() bool { return p.MTU() != 1400 })
				p.Keep(30*time.Second, "the exact MTU", p.exact)
				return took
			})
		})
	}
}

func TestRisesWhenTheNarrowLegDies(t *testing.T) {
	simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
		p := settledPath(w, 1500, bulk)
		p.legs[3] = 1400
		p.Await(time.Minute, "the exact MTU", p.exact)
		p.load, p.drops = idle, func(probe pathprobe.Probe) bool { return probe.Flow%8 == 3 }
		return p.Await(time.Hour, "a rise", func() bool { return p.MTU() == 1500 })
	})
}

func TestFollowsTheLink(t *testing.T) {
	simpath.Each(t, 100, simpath.Calm, func(w *simpath.World) time.Duration {
		p := settledPath(w, 1500, bulk)
		p.limit(4000)
		setLink := func(mtu int) {
			p.link = max(mtu, pathprobe.MinMTU)
			p.SetLinkMTU(p.Now(), mtu)
		}
		setLink(1000)
		p.Keep(time.Second, "the least MTU", func() bool { return p.MTU() == pathprobe.MinMTU })
		setLink(9000)
		took := p.Await(time.Second, "a rise", func() bool { return p.MTU() != pathprobe.MinMTU })
		p.Keep(time.Second, "the exact MTU", p.exact)
		return took
	})
}

func TestNoiseLeavesTheMTUAlone(t *testing.T) {
	for _, c := range []struct {
		name    string
		paths   int
		profile simpath.Profile
		noise   func(*path)
	}{
		{"rough", 500, simpath.Rough, func(*path) {}},
		{"forged reports", 50, simpath.Rough, (*path).forge},
		{"a peer that comes and goes", 100, simpath.Rough, func(p *path) {
			p.Every(time.Second, func() { p.peerGone = p.Chance(0.3) })
		}},
		{"a dead leg", 50, simpath.Lossy, func(p *path) {
			p.drops = func(probe pathprobe.Probe) bool { return probe.Flow%8 == 3 }
		}},
		{"a full queue", 50, simpath.Calm, func(p *path) {
			p.drops = func(probe pathprobe.Probe) bool { return probe.Size > p.Rand.IntN(2500) }
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			simpath.Each(t, c.paths, c.profile, func(w *simpath.World) time.Duration {
				p := settledPath(w, 1500, bulk)
				c.noise(p)
				return p.Keep(time.Minute, "the exact MTU", p.exact)
			})
		})
	}
}

func TestCost(t *testing.T) {
	for _, c := range []struct {
		name      string
		load      load
		setUp     func(*path)
		perMinute int
	}{
		{"idle", idle, func(*path) {}, 6},
		{"idle under the link's MTU", idle, func(p *path) { p.limit(1400) }, 18},
		{"small packets", load{16, 84}, func(*path) {}, 6},
		{"bulk", bulk, func(*path) {}, 8*60 + 6},
		{"forged reports", idle, (*path).forge, 2*4*60 + 6},
	} {
		t.Run(c.name, func(t *testing.T) {
			simpath.Each(t, 5, simpath.Calm, func(w *simpath.World) time.Duration {
				p := settledPath(w, 1500, c.load)
				c.setUp(p)
				p.Pass(30 * time.Second)
				p.probes = 0
				p.Pass(time.Minute)
				if p.probes == 0 || p.probes > c.perMinute {
					p.Fatalf("%d probes in a minute", p.probes)
				}
				return 0
			})
		})
	}
}

func TestUnansweredPathBelievesOnlyAQuotedNonce(t *testing.T) {
	simpath.Each(t, 10, simpath.Lossy, func(w *simpath.World) time.Duration {
		p := newPath(w, pathprobe.Config{LinkMTU: 1500, Unanswered: true}, bulk)
		p.reports = true
		p.Pass(time.Minute)
		if p.probes > 0 {
			p.Fatalf("%d probes with no hint", p.probes)
		}
		p.forge()
		p.Keep(time.Minute, "the link's MTU", p.exact)

		p.legs[3] = 1400
		took := p.Await(time.Minute, "the exact MTU", p.exact)
		p.limit(1500)
		p.Keep(10*time.Minute-ms, "the reported MTU", func() bool { return p.MTU() == 1400 })
		p.Await(time.Second, "the link's MTU", p.exact)
		return took
	})
}
