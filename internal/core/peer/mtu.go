package peer

import (
	"cmp"
	"math"
	"slices"

	"github.com/udptund/udptund/internal/path"
)

// The narrowest of a tunnel's paths decides the device's MTU, so that nothing above sees a switch. And the two ends must
// agree on it, as OSPF for one demands, although one may have forgotten a dead path that the other remembers.
// So each tells the other the narrowest that it knows of in its own direction, and both take the smaller of the two.

// pairMTU is what is known of the size of a pair's path. It is zero until the pair has had one.
type pairMTU struct {
	// link and path are those of our direction, and told is what the peer has been told on it.
	link, path, told int
	peer             path.PeerMTU
}

func (pr *pair) followMTU() {
	if pr.state != nil && (pr.trialOf == nil || pr.isUp()) {
		pr.mtu = pairMTU{link: pr.linkMTU(), path: pr.state.MTU, told: pr.state.ToldMTU, peer: pr.state.PeerMTU}
	}
}

// narrowestBut returns the MTU of the narrowest path of the other pairs, or 0 if there is none.
func (p *Peer) narrowestBut(but *pair) (narrowest int) {
	for _, pr := range p.pairs {
		if pr != but && pr.mtu.path != 0 {
			narrowest = min(pr.mtu.path, cmp.Or(narrowest, pr.mtu.path))
		}
	}
	return narrowest
}

func (p *Peer) narrowestHasChanged() bool {
	return slices.ContainsFunc(p.pairs, func(pr *pair) bool { return pr.member != nil && pr.member.narrowestMTU != p.narrowestBut(pr) })
}

// deviceMTU is for a tunnel that has a path in use.
func (p *Peer) deviceMTU() int {
	mtu := math.MaxInt
	for _, pr := range p.pairs {
		if pr.mtu.path != 0 {
			mtu = min(mtu, p.deviceMTUFor(pr))
		}
	}
	if mtu == math.MaxInt {
		return p.cfg.DeviceMTU(p.inUseState.MTU)
	}
	return mtu
}

func (p *Peer) deviceMTUFor(pr *pair) int {
	known := pr.mtu
	if p.device.bridged {
		// A bridge silently drops what a port's MTU refuses. The tunnel can say why, or fragment.
		return p.cfg.DeviceMTU(known.link)
	}
	mtu := p.cfg.DeviceMTU(known.path)
	exchanging := pr.isUp() || pr == p.inUse.pair
	if exchanging {
		mtu = p.cfg.DeviceMTU(known.told)
	}
	if known.peer.Path != 0 && (exchanging || !known.peer.Narrowest) {
		theirs := *p.cfg
		theirs.CRCAll = known.peer.CRCAll
		mtu = min(mtu, theirs.DeviceMTU(known.peer.Path))
	}
	return mtu
}
