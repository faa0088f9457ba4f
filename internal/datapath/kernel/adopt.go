package kernel

import (
	"fmt"
	"time"

	"github.com/cilium/ebpf"

	"github.com/udptund/udptund/internal/datapath/tcx"
	"github.com/udptund/udptund/internal/host/store"
)

// Every link has a stub that jumps through entry_points, and a tunnel is known by its slot in `devices`.
// So a new daemon touches no link. It loads its programs around those two maps, gives each tunnel the slot
// that it had, fills its other maps, and puts its programs in entry_points. No packet finds a gap.

// persistentMaps are the maps that outlive a daemon, by their number in the store.
// A successor needs the first two. Without the last, its counters start at zero.
var persistentMaps = []string{"entry_points", "devices", "traffic"}

// deviceSlot is a tunnel's slot, and the link on its device if it has one.
type deviceSlot struct {
	slot uint32
	link *tcx.Link
}

// adoptMaps claims the inherited maps, if those that the links depend on fit the programs.
func (p *programs) adoptMaps(spec *ebpf.CollectionSpec) {
	maps := map[string]*ebpf.Map{}
	items := map[string]store.Item{}
	for _, it := range p.store.Inherited(store.Map) {
		if it.Detail() < 0 || it.Detail() >= len(persistentMaps) {
			continue
		}
		name := persistentMaps[it.Detail()]
		if maps[name] != nil {
			continue
		}
		m, err := tcx.InheritedMap(it, spec.Maps[name])
		if err != nil {
			continue
		}
		maps[name] = m
		items[name] = it
	}
	whole := maps["entry_points"] != nil && maps["devices"] != nil
	for name, m := range maps {
		if whole {
			tcx.Claim(p.store, items[name], m.FD())
			p.adopted = maps
			p.kept = append(p.kept, items[name].Name)
		} else {
			_ = m.Close()
		}
	}
}

// adoptLinks claims the inherited links that fit the adopted maps.
func (d *Datapath) adoptLinks() {
	d.unclaimed = map[int]deviceSlot{}
	for slot := uint32(engineSlot + 1); slot < tcx.Slots; slot++ {
		if device := d.objects.deviceAt(slot); device != 0 {
			d.unclaimed[device] = deviceSlot{slot: slot}
			d.traffic.Keep(slot)
		}
	}
	tcx.ClaimLinks(d.objects.store, store.Egress, ebpf.AttachTCXEgress, func(a *tcx.Link, device, slot int) bool {
		v, known := d.unclaimed[device]
		if !known || int(v.slot) != slot || v.link != nil {
			return false
		}
		d.unclaimed[device] = deviceSlot{slot: v.slot, link: a}
		return true
	})
	tcx.ClaimLinks(d.objects.store, store.Ingress, ebpf.AttachTCXIngress, func(a *tcx.Link, index, vrf int) bool {
		at := ingress{index, vrf}
		if d.underlays[at] != nil {
			return false
		}
		d.underlays[at] = &ingressProgram{a, time.Now()}
		return true
	})
	d.engine.adopt()
}

// deviceAt returns the index of a slot's device, or 0.
func (p *programs) deviceAt(slot uint32) int {
	var index uint32
	_ = p.Devices.Lookup(slot, &index)
	return int(index)
}

// adopt keeps an inherited engine if it is whole. Otherwise repair builds a new one.
func (e *engine) adopt() {
	if !e.namespace.Inherited {
		return
	}
	tcx.ClaimLinks(e.objects.store, store.EngineLink, ebpf.AttachTCXIngress, func(a *tcx.Link, _, _ int) bool {
		e.attached = append(e.attached, a)
		return true
	})
	const links = 4 // the pair, and two VXLAN devices
	if near := e.objects.deviceAt(engineSlot); near != 0 && len(e.attached) == links {
		e.near = near
		_ = e.objects.HasVxlan.Set(true)
	}
}

// TakeOver puts our programs in the place of a predecessor's. Every tunnel that is to stay must have been added, and set.
func (d *Datapath) TakeOver() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.running {
		return nil
	}
	if err := d.objects.run(); err != nil {
		return fmt.Errorf("starting the eBPF programs: %w", err)
	}
	d.running = true
	d.freeUnclaimedSlots()
	d.reviewDue.raise()
	return nil
}

// freeUnclaimedSlots frees the slots of a predecessor's tunnels that were not added again.
// It closes their links in the background, since each takes an RCU grace period.
func (d *Datapath) freeUnclaimedSlots() {
	for _, v := range d.unclaimed {
		d.freeSlot(v.slot)
		if v.link != nil {
			go v.link.Close()
		}
	}
	d.unclaimed = nil
}

// KeptCounters reports whether the Handle's counters go on from those of a predecessor's.
func (h *Handle) KeptCounters() bool { return h.inherited && h.d.objects.adopted["traffic"] != nil }
