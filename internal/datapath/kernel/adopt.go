package kernel

import (
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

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
	link *attachment
}

// duplicate copies an item's descriptor for the eBPF library, which closes a descriptor that it finds fault with.
func duplicate(it store.Item) int {
	fd, _ := unix.FcntlInt(uintptr(it.FDs[0]), unix.F_DUPFD_CLOEXEC, 0)
	return fd // If that failed, so does the library.
}

// claim makes an inherited item ours, under the copy of its descriptor that the library holds.
func (p *programs) claim(it store.Item, fd int) {
	p.store.Claim(store.Item{Name: it.Name, FDs: []int{fd}})
	it.Close()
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
		m, err := ebpf.NewMapFromFD(duplicate(it))
		if err != nil {
			continue
		}
		if maps[name] != nil || spec.Maps[name].Compatible(m) != nil {
			_ = m.Close()
			continue
		}
		maps[name] = m
		items[name] = it
	}
	whole := maps["entry_points"] != nil && maps["devices"] != nil
	for name, m := range maps {
		if whole {
			p.claim(items[name], m.FD())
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
	for slot := uint32(engineSlot + 1); slot < slots; slot++ {
		if device := d.objects.deviceAt(slot); device != 0 {
			d.unclaimed[device] = deviceSlot{slot: slot}
			d.traffic.taken[slot] = true
			d.traffic.last = slot
		}
	}
	d.objects.claimLinks(store.Egress, ebpf.AttachTCXEgress, func(a *attachment, device, slot int) bool {
		v, known := d.unclaimed[device]
		if !known || int(v.slot) != slot || v.link != nil {
			return false
		}
		d.unclaimed[device] = deviceSlot{slot: v.slot, link: a}
		return true
	})
	d.objects.claimLinks(store.Ingress, ebpf.AttachTCXIngress, func(a *attachment, index, vrf int) bool {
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

// claimLinks offers each inherited link of a kind that is still attached at a hook, with its device and the detail of its name.
func (p *programs) claimLinks(kind store.Kind, hook ebpf.AttachType, wanted func(a *attachment, index, detail int) bool) {
	for _, it := range p.store.Inherited(kind) {
		l, err := link.NewFromFD(duplicate(it))
		if err != nil {
			continue
		}
		index := attachedDevice(l, hook)
		if index == 0 {
			_ = l.Close()
			continue
		}
		taken := wanted(&attachment{link: l, store: p.store, name: it.Name}, index, it.Detail())
		if taken {
			p.claim(it, l.(interface{ FD() int }).FD())
		} else {
			_ = l.Close()
		}
	}
}

// attachedDevice returns the index of the device that a TCX link is on, or 0 if it is not attached at hook.
func attachedDevice(l link.Link, hook ebpf.AttachType) int {
	info, err := l.Info()
	if err != nil {
		return 0
	}
	tcx := info.TCX()
	if tcx == nil || ebpf.AttachType(tcx.AttachType) != hook {
		return 0
	}
	return int(tcx.Ifindex)
}

// adopt keeps an inherited engine if it is whole. Otherwise repair builds a new one.
func (e *engine) adopt() {
	if !e.namespace.inherited {
		return
	}
	e.objects.claimLinks(store.EngineLink, ebpf.AttachTCXIngress, func(a *attachment, _, _ int) bool {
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
			go v.link.close()
		}
	}
	d.unclaimed = nil
}

// KeptCounters reports whether the Handle's counters go on from those of a predecessor's.
func (h *Handle) KeptCounters() bool { return h.inherited && h.d.objects.adopted["traffic"] != nil }
