package overlay

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/underlay"
)

const (
	// A review is followed by a rest of ten times its length, so that a host's endless changes cost little.
	reviewRestFactor = 10
	// Devices that are in other namespaces change unannounced, and a segmenter may need another attempt.
	unannouncedReviewGap = 5 * time.Second
)

// hostState is what the last review of the host has found.
type hostState struct {
	reviewed, restEnds time.Time
	// unannounced says that something has to be looked at again, though no change will be announced.
	unannounced bool
	// links are those that get the programs.
	links []underlay.Link
	// addressErr says why some address is not known to the programs, and segmenterErr why trains cannot be given checksums.
	addressErr, segmenterErr error
}

func (g *Group) hostReviewDue(now time.Time) bool {
	h := &g.host
	polled := h.unannounced && now.Sub(h.reviewed) >= unannouncedReviewGap
	return !now.Before(h.restEnds) && (polled || g.hostChanged.Load())
}

// reviewHost follows the host's links, addresses, devices and IPsec policies. The peers' routes follow over the next ticks.
func (g *Group) reviewHost(now time.Time) {
	if len(g.overlays) == 0 {
		return
	}
	announced := g.hostChanged.Swap(false)
	h := &g.host
	view := g.System.View()
	links, err := view.Links()
	h.unannounced = err != nil
	if err == nil {
		h.links = g.underlayLinks(links)
		g.findDevices(view, links)
	}
	if g.programs != nil {
		h.addressErr = g.programs.SetAddresses(view.IPv6Addresses())
		h.segmenterErr = g.programs.RepairSegmenter(view.LinkAt)
	}
	if g.programs != nil && g.serving {
		g.attachToLinks(0)
	}
	if h.segmenterErr != nil {
		h.unannounced = true
	}
	for _, o := range g.overlays {
		o.follow(now, view)
		if announced {
			o.reviewRoutes(now)
		}
	}
	h.reviewed = time.Now()
	h.restEnds = h.reviewed.Add(min(reviewRestFactor*h.reviewed.Sub(now), unannouncedReviewGap))
}

// underlayLinks picks every link by which a packet for one of the host's addresses may come or go, so that no change
// of route finds one without the programs. A port of a bridge or a bond is served at its master.
func (g *Group) underlayLinks(all []underlay.Link) (links []underlay.Link) {
	for _, l := range all {
		isDevice := slices.ContainsFunc(g.overlays, func(o *Overlay) bool { return o.cfg.Port == l.Tunnel.Port })
		if l.Ethernet && l.Up && !l.InBridge() && !isDevice && !strings.HasPrefix(l.Name, "udptund-") {
			links = append(links, l)
		}
	}
	// A host may have hundreds of links to its containers and guests, and they must not keep its uplinks waiting.
	rank := func(l underlay.Link) int { return slices.Index([]string{"veth", "tun"}, l.Kind) }
	slices.SortStableFunc(links, func(a, b underlay.Link) int { return cmp.Compare(rank(a), rank(b)) })
	return links
}

func (g *Group) attachToLinks(patience time.Duration) { g.programs.SetLinks(g.host.links, patience) }

// findDevices looks in other namespaces only for a port that has no device listening here.
func (g *Group) findDevices(view system.View, links []underlay.Link) {
	moved := sync.OnceValue(view.MovedTunnels)
	for _, o := range g.overlays {
		o.devices = devicesOn(o.cfg.Port, links)
		o.tooWide = map[int][]string{}
		if len(o.devices.listening()) == 0 {
			o.devices = append(o.devices, devicesOn(o.cfg.Port, moved())...)
			g.host.unannounced = true
		}
	}
}
