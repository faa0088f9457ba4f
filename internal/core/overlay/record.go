package overlay

import (
	"slices"
	"time"

	programs "github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/wire/record"
	"github.com/udptund/udptund/keepalive"
)

// Record returns what a successor should know. It reads only snapshots.
func (g *Group) Record() (saved []record.Overlay) {
	for _, s := range g.Snapshots() {
		o := record.Overlay{Port: s.Config.Port, Counts: record.OverlayCounts(s.OwnCounters()), Drops: s.controlDrops()}
		o.Peers = make([]record.OverlayPeer, len(s.Peers))
		for i, p := range s.Peers {
			o.Peers[i] = p.Snapshot().record()
		}
		saved = append(saved, o)
	}
	return saved
}

func (s *PeerSnapshot) record() record.OverlayPeer {
	p := s.peer
	remedy := s.Remedy()
	saved := record.OverlayPeer{
		Local: p.key.Local, Remote: p.key.Remote, VRF: p.vrf, Down: s.Presence == Down, SendsZero: s.sendsZero, Since: s.Since,
		AddsFor: string(remedy.Reason), Cause: remedy.Cause, Counts: record.OverlayCounts(s.Counters()), Findings: p.path.Record().Findings,
	}
	saved.Findings.SourcePorts = nil
	if !saved.Findings.Up {
		saved.Entropies = remedy.Entropies
	}
	return saved
}

func (o *Overlay) savedIn(inherited []record.Overlay) record.Overlay {
	if i := slices.IndexFunc(inherited, func(saved record.Overlay) bool { return saved.Port == o.cfg.Port }); i >= 0 {
		return inherited[i]
	}
	return record.Overlay{}
}

// adopt puts a predecessor's peers in place, with their remedies, so that no packet finds a gap.
func (o *Overlay) adopt(inherited []record.Overlay) {
	now := time.Now()
	peers := o.savedIn(inherited).Peers
	answering := 0
	for i := range peers {
		if peers[i].Findings.Up {
			answering++
		}
	}
	o.pace.interval = intervalFor(answering, o.pace.interval)
	for i := range peers {
		key := programs.Key{Local: peers[i].Local, Remote: peers[i].Remote, Port: o.cfg.Port}
		if o.port != nil && !o.isFull() && key.Local.Is6() && o.cfg.admits(key.Remote) && o.peers[key] == nil {
			o.adoptPeer(now, key, &peers[i])
		}
	}
}

func (o *Overlay) adoptPeer(now time.Time, key programs.Key, saved *record.OverlayPeer) {
	p, err := o.newPeer(now, key, saved.VRF)
	if err != nil {
		return // Its next packet finds it again.
	}
	p.traffic.noteSent(now, saved.SendsZero)
	remedy := &Remedy{Reason: keepalive.Reason(saved.AddsFor), Cause: saved.Cause}
	remedy.AddChecksums = saved.AddsFor != ""
	remedy.Entropies = saved.Entropies
	p.remedy.Store(remedy)

	inherited := &record.Path{Findings: saved.Findings}
	inherited.SourcePorts = o.settings.sourcePorts[:]
	if inherited.Check() != nil {
		inherited = nil
	}
	switch {
	case inherited != nil && inherited.Up:
		p.presence.enter(Answering, now)
	case saved.Down:
		p.presence = presenceDown(now)
	}
	p.openPath(now, inherited)
	next := *p.Snapshot()
	next.Since = saved.Since
	p.snapshot.Store(&next)
}

// ResumeCounts has the counters go on from a predecessor's.
func (g *Group) ResumeCounts(inherited []record.Overlay) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, o := range g.overlays {
		saved := o.savedIn(inherited)
		o.earlier.Add(programs.Counters(saved.Counts))
		o.earlierDrops = saved.Drops
		for _, was := range saved.Peers {
			if p := o.peers[programs.Key{Local: was.Local, Remote: was.Remote, Port: o.cfg.Port}]; p != nil {
				p.addEarlier(programs.Counters(was.Counts))
			} else {
				o.earlier.Add(programs.Counters(was.Counts))
			}
		}
	}
	g.publish()
}
