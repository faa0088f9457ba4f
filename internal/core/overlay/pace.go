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

	// Once they are stretched, only some peers are watched as closely as a tunnel is, and the others are quiet. They are
	// the maxBusy busiest of those that get over trickleRate packets a second, and maxLosing that have lost data for
	// losingIntervals. More would only get in each other's way when one fault hits them all.
	maxBusy         = 500
	trickleRate     = 3
	maxLosing       = 16
	losingIntervals = 3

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
	var busy, losing []*Peer
	for _, p := range o.inOrder() {
		p.watched = false
		standard := p.presence.Presence == Standard
		if !standard || p.asks <= eagerAsks {
			probed++
		}
		switch {
		case standard:
		case p.traffic.peakRate > trickleRate:
			busy = append(busy, p)
		case p.keepsLosing(now):
			losing = append(losing, p)
		}
	}
	o.pace.interval = intervalFor(probed, o.pace.interval)
	slices.SortFunc(busy, func(a, b *Peer) int { return cmp.Compare(b.traffic.peakRate, a.traffic.peakRate) })
	slices.SortStableFunc(losing, func(a, b *Peer) int { return a.losingSince.Compare(b.losingSince) })
	for _, p := range slices.Concat(busy[:min(len(busy), maxBusy)], losing[:min(len(losing), maxLosing)]) {
		p.watched = true
	}
	for _, p := range o.inOrder() {
		p.configurePath(now)
	}
}

// keepsLosing reports whether a loss has outlasted what a quiet path does about it.
func (p *Peer) keepsLosing(now time.Time) bool {
	if !p.path.LosesData() {
		p.losingSince = time.Time{}
		return false
	}
	p.losingSince = cmp.Or(p.losingSince, now)
	return now.Sub(p.losingSince) >= losingIntervals*p.overlay.pace.interval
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
