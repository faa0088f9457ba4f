package peer

import (
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/message"
)

// A pair that goes unanswered searches for another source: first the host's other addresses, then fresh ports, in case a NAT
// holds on to a mapping that no longer works. Each is tried by a pair of its own, a trial, which is a path like any other
// but that it sends only in the unanswered pair's turns. The pair keeps its own source until a trial has been answered.

const (
	// A pair that has never been answered searches after firstAnswerTime, and any other at once. Fresh ports follow after portDelay.
	firstAnswerTime = time.Second
	portDelay       = 1500 * time.Millisecond
	// Fresh ports are replaced in rounds of portRound, since a mapping that is made during a fault may stay dead too.
	portRound = 8 * time.Second
	// maxOtherAddresses are tried.
	maxOtherAddresses = 7
	// A trial from another address takes the pair's place after it has worked for trialTime. The peer may only have been away.
	trialTime = 3 * time.Second
	// Trials that were not needed stay for lingerTime, so that a lossy path does not keep opening and closing them.
	lingerTime = 10 * time.Second
)

// source is where a pair sends from.
type source struct {
	underlay.Source
	// port is 0 for the tunnel port.
	port uint16
}

// search is the state of one pair's search.
type search struct {
	// silentSince is set while the pair goes unanswered, and ended is when it last did.
	silentSince, ended time.Time
	// stage is what its trials were last made for.
	stage stage
}

// stage says which sources are tried.
type stage struct {
	addresses bool
	// portRound is that of the fresh ports, or 0 for none.
	portRound int64
}

// works reports whether a pair is being answered now.
func (pr *pair) works() bool { return pr.isUp() && !pr.state.Silent && !pr.placement.blocked }

func (p *Peer) trialsOf(pr *pair) (trials []*pair) {
	for _, other := range p.pairs {
		if other.trialOf == pr {
			trials = append(trials, other)
		}
	}
	return trials
}

// followSearch notes when a pair stops and starts being answered.
func (pr *pair) followSearch(now time.Time) {
	s := &pr.search
	switch silent := pr.state != nil && !pr.works(); {
	case silent && s.silentSince.IsZero():
		s.silentSince = now
	case !silent && !s.silentSince.IsZero():
		s.silentSince = time.Time{}
		s.ended = now
	}
}

// stageOf returns the sources that a pair should be trying, and when time alone will change that.
func (p *Peer) stageOf(now time.Time, pr *pair) (due stage, next time.Time) {
	searches := pr.isConfigured() && pr.removed.IsZero() && !p.cfg.Path.Standard && !p.cfg.Path.Roaming && !pr.placement.looping
	if !searches || pr.search.silentSince.IsZero() || slices.ContainsFunc(p.trialsOf(pr), (*pair).works) {
		return due, next
	}
	began := pr.search.silentSince
	if !pr.answeredHere {
		began = began.Add(firstAnswerTime)
	}
	if now.Before(began) {
		return due, began
	}
	due.addresses = true
	if !p.mayUseFreshPort(pr) {
		return due, next
	}
	if now.Before(began.Add(portDelay)) {
		return due, began.Add(portDelay)
	}
	round := probing.SlotStart(now, portRound)
	due.portRound = round.UnixNano()
	return due, round.Add(portRound)
}

// mayUseFreshPort reports whether the peer might follow a pair to another port.
func (p *Peer) mayUseFreshPort(pr *pair) bool {
	s := &p.cfg.Path
	portsAreOurs := s.SourcePorts.First == 0 && !s.FixedSourcePort
	peerMayFollow := s.Secrets.Keyed() && (!pr.answeredHere || pr.state != nil && pr.state.PeerRole.Has(message.Roams))
	return portsAreOurs && peerMayFollow
}

// searchIsDue reports whether some pair's trials are not those of its stage, and otherwise when to look again.
func (p *Peer) searchIsDue(now time.Time) (isDue bool, next time.Time) {
	for _, pr := range p.pairs {
		due, changes := p.stageOf(now, pr)
		if !due.addresses {
			pr.search.stage = due // Its trials are left to judgeTrials.
		}
		isDue = isDue || due != pr.search.stage
		next = probing.Earliest(next, changes)
	}
	return isDue, next
}

// makeTrials gives each pair that searches a trial for every source of its stage.
func (p *Peer) makeTrials(host system.View, now time.Time) {
	for _, pr := range slices.Clone(p.pairs) {
		due, _ := p.stageOf(now, pr)
		pr.search.stage = due
		if !due.addresses || !pr.placement.route.Local.IsValid() {
			continue
		}
		old := p.trialsOf(pr)
		var trials []*pair
		for _, from := range p.sourcesFor(host, pr, due) {
			if i := slices.IndexFunc(old, func(trial *pair) bool { return trial.source == from }); i >= 0 {
				trials = append(trials, old[i])
				continue
			}
			trial := newPair(pr.pairKey)
			trial.source = from
			trial.trialOf = pr
			trials = append(trials, trial)
		}
		for _, trial := range old {
			if !slices.Contains(trials, trial) && trial.isPromising(now) {
				trials = append(trials, trial)
			}
		}
		p.dropTrials(pr, func(*pair) bool { return true })
		p.pairs = slices.Insert(p.pairs, slices.Index(p.pairs, pr)+1, trials...)
	}
}

// isPromising reports whether a trial has been answered, or is about to be.
func (pr *pair) isPromising(now time.Time) bool {
	on := pr.path()
	return on != nil && (on.State().Up || on.ChallengedSince(now.Add(-time.Second)))
}

// sourcesFor lists the sources of a stage, but for the one that the pair has.
func (p *Peer) sourcesFor(host system.View, pr *pair, due stage) (sources []source) {
	route := pr.placement.route
	own := source{Source: underlay.Source{Address: route.Local, Link: pr.source.Link}, port: pr.source.port}
	addresses := p.otherAddresses(host, pr)
	if host.Usable(route.Local, route.Scope) {
		addresses = slices.Insert(addresses, 0, own.Source)
	}
	for _, address := range addresses {
		sources = append(sources, source{Source: address})
	}
	if due.portRound != 0 {
		for _, address := range addresses {
			port, err := p.group.Pool.FreshPort(host, portKey(route, address.Address, 0), due.portRound)
			if err != nil {
				p.log.Debug("cannot open a fresh port", "local", address.Address.String(), "cause", err)
				continue
			}
			sources = append(sources, source{Source: address, port: port})
		}
	}
	return slices.DeleteFunc(sources, func(s source) bool { return s == own })
}

func (p *Peer) otherAddresses(host system.View, pr *pair) (others []underlay.Source) {
	route := pr.placement.route
	q := p.cfg.localQuery(pr.local)
	q.Remote = route.Remote
	q.Tunnels = p.group.devices.forQuery()
	if route.Scope != 0 {
		return nil // A link has one link-local address as a rule.
	}
	for _, other := range host.Sources(q) {
		if other.Address == route.Local || len(others) == maxOtherAddresses {
			continue
		}
		if link, _ := host.Link(other.Link); other.Link != "" && !p.group.Pool.CanConfine(portKey(route, other.Address, 0), link.Index) {
			other.Link = ""
		}
		others = append(others, other)
	}
	return others
}

func portKey(r underlay.Route, address netip.Addr, port uint16) system.PortKey {
	return system.PortKey{Local: netip.AddrPortFrom(address, port), Scope: r.Scope, VRF: r.VRF}
}

func (p *Peer) dropTrials(pr *pair, which func(trial *pair) bool) {
	p.pairs = slices.DeleteFunc(p.pairs, func(other *pair) bool { return other.trialOf == pr && which(other) })
}

// judgeTrials ends a search that has found a source, or is no longer needed.
func (p *Peer) judgeTrials(now time.Time, pr *pair) {
	trials := p.trialsOf(pr)
	inUse := func(trial *pair) bool { return p.inUse != nil && p.inUse.pair == trial }
	// The peer keeps one path to each of our addresses, so two from one cannot both stay.
	sameAddress := func(trial *pair) bool { return trial.source.Address == pr.placement.route.Local }
	if pr.works() {
		lingering := now.Sub(pr.search.ended) < lingerTime
		p.dropTrials(pr, func(trial *pair) bool {
			if trial.isUp() {
				return !inUse(trial) || sameAddress(trial)
			}
			return !lingering
		})
		return
	}
	trials = slices.DeleteFunc(trials, func(trial *pair) bool { return !trial.works() })
	if len(trials) == 0 {
		return
	}
	found := trials[max(slices.IndexFunc(trials, inUse), 0)]
	p.dropTrials(pr, func(trial *pair) bool { return trial != found })
	if sameAddress(found) || now.Sub(found.upSince) >= trialTime {
		p.log.Info("another source is answered, and takes the place of one that is not", "path", found.path().Label,
			"was", pr.placement.route.Local.String())
		found.trialOf = nil
		p.pairs = slices.DeleteFunc(p.pairs, func(other *pair) bool { return other == pr })
	}
}

// keepsSource reports whether a pair holds on to its address. A peer that does not
// roam may accept no other, so one that has worked is given up only for one that does, or with the host's loss of it.
func (p *Peer) keepsSource(host system.View, pr *pair) bool {
	route := pr.placement.route
	if pr.isUp() || pr.trialOf != nil {
		return true
	}
	return pr.answeredHere && pr.member != nil && !p.cfg.Path.Standard && host.Usable(route.Local, route.Scope)
}
