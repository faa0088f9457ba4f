package overlay

import (
	"net/netip"
	"testing"
	"time"

	programs "github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/keepalive"
)

// stretch is some seconds in which a peer behaves in one way.
type stretch struct {
	seconds                 int
	answers, requests, data bool
	// throughout is what the peer must read as from the given second of the stretch on. Before that, it may also read as it did.
	throughout Presence
	from       int
}

func TestPresence(t *testing.T) {
	healthy := stretch{seconds: 10, answers: true, requests: true, data: true, throughout: Answering, from: 1}
	for name, story := range map[string][]stretch{
		"no daemon":             {{seconds: 900, data: true, throughout: Standard}},
		"no daemon and no data": {{seconds: 900, throughout: Standard}},
		"one forged request":    {{seconds: 1, requests: true, throughout: Standard}, {seconds: 60, throughout: Standard}},
		"the daemon stops":      {healthy, {seconds: 900, data: true, throughout: Standard, from: 4}},
		"the path dies":         {healthy, {seconds: 900, throughout: Down, from: 4}},
		"only our way dies":     {healthy, {seconds: 900, requests: true, data: true, throughout: Down, from: 4}},
		"our way never worked":  {{seconds: 10, requests: true, data: true, throughout: Down, from: 5}, {seconds: 300, data: true, throughout: Down}},
		"data returns first":    {healthy, {seconds: 10, throughout: Down, from: 4}, {seconds: 2, data: true, throughout: Down}, healthy},
		"a reboot without it":   {healthy, {seconds: 60, throughout: Down, from: 4}, {seconds: 60, data: true, throughout: Standard, from: 4}},
	} {
		t.Run(name, func(t *testing.T) {
			var p presence
			now := time.Unix(1e9, 0)
			s := signs{interval: time.Second}
			var lastAnswer time.Time
			for i, part := range story {
				before := p.Presence
				for elapsed := time.Duration(0); elapsed < time.Duration(part.seconds)*time.Second; elapsed += tickInterval {
					now = now.Add(tickInterval)
					if part.answers {
						lastAnswer = now
					}
					if part.requests && elapsed%time.Second == 0 {
						s.lastRequest = now
					}
					if part.data {
						s.lastData = now
					}
					s.answers = now.Sub(lastAnswer) < 3*time.Second
					p.follow(now, s)
					early := elapsed < time.Duration(part.from)*time.Second && p.Presence == before
					if p.Presence != part.throughout && !early {
						t.Fatalf("%v into stretch %d, the peer reads as %d", elapsed, i, p.Presence)
					}
				}
			}
		})
	}
}

func TestKeepalivesAreStretchedToTheirRateAndDoNotFlap(t *testing.T) {
	interval := time.Second
	changes := 0
	for peers := 0; peers <= 16000; peers += 10 {
		for _, wobble := range []int{0, 40, 0} {
			next := intervalFor(peers+wobble, interval)
			if rate := float64(peers+wobble) / next.Seconds(); rate > keepaliveRate {
				t.Fatalf("%d peers get %.0f keepalives a second", peers+wobble, rate)
			}
			if next != interval {
				changes++
			}
			interval = next
		}
	}
	if changes != 16 || intervalFor(10, interval) != time.Second {
		t.Errorf("the interval changed %d times, and comes back to %v", changes, intervalFor(10, interval))
	}
}

func TestARemedyStaysUntilThereIsEvidenceAgainstIt(t *testing.T) {
	remedy := &Remedy{}
	table := []uint32{1, 2}
	for i, step := range []struct {
		reason         keepalive.Reason
		table          []uint32
		adds, reroutes bool
	}{
		{keepalive.PathDown, nil, false, false},
		{keepalive.Validating, nil, false, false},
		{keepalive.PathDropsZero, table, true, true},
		{keepalive.PathDown, nil, true, true},
		{keepalive.Validating, nil, true, false},
		{keepalive.Validated, nil, false, false},
		{keepalive.PeerRefuses, nil, true, false},
		{keepalive.PortNotEnabled, nil, false, false},
		{path.ReasonSteppedDown, nil, true, false},
	} {
		up := step.reason != keepalive.PathDown
		remedy = remedy.following(&path.State{Up: up, Reason: step.reason, Entropies: &probing.Entropies{Table: step.table}})
		if remedy.AddChecksums != step.adds || len(remedy.Entropies) > 0 != step.reroutes || remedy.HoldTooBig != up {
			t.Errorf("after step %d, %s, the remedy is %+v", i, step.reason, remedy)
		}
	}
}

func TestAChallengeProvesOnlyItsOwnEndForAShortTime(t *testing.T) {
	s, other := newStrangers(), newStrangers()
	key := programs.Key{Local: netip.MustParseAddr("2001:db8::1"), Remote: netip.MustParseAddr("2001:db8::2"), Port: 4789}
	forged := key
	forged.Remote = key.Remote.Next()
	now := time.Unix(1e9, 0)
	nonce := s.nonce(key, now)

	if !s.proves(key, now.Add(challengeEpoch), nonce) {
		t.Error("a slow answer proves nothing")
	}
	if s.proves(key, now.Add(2*challengeEpoch), nonce) || s.proves(forged, now, nonce) || other.proves(key, now, nonce) {
		t.Error("an answer proves too much")
	}
}

func TestReroutesKeepToADevicesSourcePorts(t *testing.T) {
	narrow := underlay.Link{Up: true, Tunnel: underlay.KernelTunnel{Port: 4789, FirstSourcePort: 5000, LastSourcePort: 5010}}
	used := map[uint16]bool{}
	for _, port := range (devices{narrow}).settings().sourcePorts {
		used[port] = true
	}
	// Linux leaves out the last port of the range.
	if len(used) != 10 || !used[5000] || !used[5009] {
		t.Errorf("the ports are %v", used)
	}
}
