package overlay

import (
	"cmp"
	"slices"
	"time"

	"golang.org/x/time/rate"
)

const (
	// Each peer gets a keepalive a second, stretched so that an overlay sends about keepaliveRate a second at most.
	keepaliveRate = 1000
	// A peer's first keepalive leads to some twenty messages, so only startRate a second are sent.
	startRate = 250

	// Once they are stretched, only maxWatched peers are watched as closely as a tunnel is: those that lose data, and then
	// the busiest, if they get over trickleRate packets a second. The others are quiet.
	maxWatched  = 500
	trickleRate = 3

	// A standard peer is asked eagerAsks times an interval apart, and then ever more seldom.
	eagerAsks     = 8
	longestAskGap = 5 * time.Minute
)

// pace keeps the cost of an overlay's probes from growing with its peers.
type pace struct {
	interval time.Duration
	// starts spaces the first keepalives of new peers, and those to standard ones.
	starts *rate.Limiter
	// waiting has the peers that are due one of those, new ones first.
	waiting []*Peer
	// next is when followPace is due.
	next time.Time
}

func newPace() pace {
	return pace{interval: time.Second, starts: rate.NewLimiter(startRate, int(startRate*tickInterval.Seconds()))}
}

// intervalFor gives the whole seconds between the keepalives to each of some peers.
// It falls only with a margin, since each change wakes every path.
func intervalFor(peers int, present time.Duration) time.Duration {
	needed := func(peers int) time.Duration {
		return time.Duration(max((peers+keepaliveRate-1)/keepaliveRate, 1)) * time.Second
	}
	if needed(peers) > present {
		return needed(peers)
	}
	return min(present, needed(peers+keepaliveRate/10))
}

// followPace sets the interval, and picks the peers to watch closely, once a second.
func (o *Overlay) followPace(now time.Time) {
	o.pace.next = now.Add(time.Second - tickInterval/2)
	probed := 0
	var watched []*Peer
	for _, p := range o.inOrder() {
		standard := p.presence.Presence == Standard
		if !standard || p.asks <= eagerAsks {
			probed++
		}
		if !standard && (p.traffic.peakRate > trickleRate || p.isLosing(now)) {
			watched = append(watched, p)
		}
	}
	o.pace.interval = intervalFor(probed, o.pace.interval)
	if len(watched) > maxWatched {
		slices.SortFunc(watched, func(a, b *Peer) int {
			return cmp.Or(b.lastLoss.Compare(a.lastLoss), cmp.Compare(b.traffic.peakRate, a.traffic.peakRate))
		})
	}
	for _, p := range watched[:min(len(watched), maxWatched)] {
		p.watchedAt = now
	}
	for _, p := range o.inOrder() {
		p.watched = p.watchedAt.Equal(now)
		p.configurePath(now)
	}
}

// isLosing keeps a peer watched for long enough to find the cause of a loss.
func (p *Peer) isLosing(now time.Time) bool {
	const lossMemory = 30 * time.Second
	if p.path.LosesData() {
		p.lastLoss = now
	} else if now.Sub(p.lastLoss) > lossMemory {
		p.lastLoss = time.Time{}
	}
	return !p.lastLoss.IsZero()
}

func (o *Overlay) askWaiting(now time.Time) {
	for len(o.pace.waiting) > 0 && o.pace.waiting[0].ask(now) {
		o.pace.waiting = o.pace.waiting[1:]
	}
}

func (p *Peer) isDueAnAsk(now time.Time) bool {
	return !p.started || p.presence.Presence == Standard && !p.askGap.Waiting(now)
}

// ask starts a peer's path, or has that of a standard peer send a keepalive. It reports false if that has to wait.
func (p *Peer) ask(now time.Time) (done bool) {
	if p.closed || !p.isDueAnAsk(now) {
		return true
	}
	if !p.overlay.group.serving || !p.overlay.pace.starts.AllowN(now, 1) {
		return false
	}
	p.started = true
	p.asks++
	if p.asks <= eagerAsks {
		p.askGap.Wait = 0
	}
	p.askGap.Start(now, p.overlay.pace.interval, longestAskGap)
	p.path.Ask()
	p.path.Wake()
	return true
}
