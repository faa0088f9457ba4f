package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/udptund/udptund/internal/datapath"
)

// update makes a change, and brings the maps in line.
func (h *Handle) update(change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.final.Load() != nil {
		return
	}
	change()
	now := &status{}
	sender, entropies := h.planSender(now)
	receivers := h.planReceivers(now)
	if err := h.store(sender, entropies, receivers); err != nil {
		h.clear() // a stale entry could go on sending zero checksums
		now = &status{send: fmt.Errorf("updating the kernel path: %w", err)}
	}
	before := h.status.Swap(now)
	if !before.equals(now) {
		h.changed()
	}
	if errors.Is(now.send, errAttaching) {
		h.d.attachDue.raise()
	}
	if slices.ContainsFunc(h.entries, func(e *datapath.Entry) bool { return h.placements[flowOf(e)] == nil }) {
		h.unplaced.Store(true)
		h.d.placeDue.raise()
	}
}

func (h *Handle) placementOf(e *datapath.Entry) *placement {
	return cmp.Or(h.placements[flowOf(e)], &placement{unusable: errRouting})
}

// planSender decides what the maps should hold for sending, and says in now why that is nothing, if so.
func (h *Handle) planSender(now *status) (sender bpfSender, entropies []uint32) {
	now.send = errDown
	if len(h.entries) > 0 {
		e := h.entries[0]
		p := h.placementOf(e)
		now.send = cmp.Or(checkEntry(e), p.unusable, p.unsendable)
		now.steppedAside = checkEntry(e) == nil && h.isDisplacedBy(p)
		if now.send == nil && !e.SendZero && p.noEngine != nil {
			now.send = fmt.Errorf("the kernel path cannot calculate checksums: %w", p.noEngine)
		}
		now.send = cmp.Or(now.send, h.egress.obstacle())
		if now.send == nil {
			h.hasSent = true
			return newSender(e, h.slot, p.route), e.Entropies
		}
	}
	if h.sender != sender {
		sender = h.sender
		sender.Paused = true
	}
	return sender, nil
}

// isDisplacedBy leaves out the obstacles that pass by themselves, and those of a host on which the tunnel never had the kernel path.
func (h *Handle) isDisplacedBy(p *placement) bool {
	obstacle := cmp.Or(p.unusable, p.unsendable)
	if obstacle == nil || errors.Is(obstacle, errRouting) || errors.Is(obstacle, errNoRoute) {
		return false
	}
	return h.hasSent || p.hooked
}

// planReceivers returns one for each identity. Paths to one address of a NAT differ only in their tags.
// The programs then take the packets of the one that the peer sends on, and leave the others' to the socket path.
func (h *Handle) planReceivers(now *status) (receivers []bpfReceiver) {
	for _, standby := range []bool{false, true} {
		for _, e := range h.entries {
			if e.PeerStandby != standby {
				continue
			}
			receiver, takes := h.planReceiver(e, now)
			if takes && !slices.ContainsFunc(receivers, func(r bpfReceiver) bool { return r.Id == receiver.Id }) {
				receivers = append(receivers, receiver)
			}
		}
	}
	return receivers
}

// planReceiver decides whether the programs take a path's packets, and adds to now what keeps them from full speed.
func (h *Handle) planReceiver(e *datapath.Entry, now *status) (receiver bpfReceiver, takes bool) {
	p := h.placementOf(e)
	// The programs run before the host's firewall. Keepalives do not, so Up shuts out a blocked peer here too.
	if !e.Kernel || !e.Up || p.unusable != nil {
		return receiver, false
	}
	if p.unreceivable != nil {
		now.receive = p.unreceivable
		return receiver, false
	}
	receiver = newReceiver(e, h.slot, p)
	now.receivesChecksummed = receiver.TakesChecksummed && !e.CRCAll
	switch {
	case now.receive != nil: // An earlier path's reason is kept.
	case !receiver.TakesChecksummed:
		now.receive = errLimited
	case p.noEngine != nil && (p.route.gro || p.forwards):
		now.receive = fmt.Errorf("receiving is slower, as the kernel path may be unable to merge or forward packets: %w", p.noEngine)
	}
	return receiver, true
}

// checkEntry says why the kernel path may not send under e, on any host.
func checkEntry(e *datapath.Entry) error {
	switch {
	case !e.Kernel, e.SendBySocket:
		return errNotChosen
	case e.Looping:
		return errLooping
	case !e.Up:
		return errDown
	case e.CRCAll:
		return errCRCAll
	}
	return nil
}

// clear empties the maps. Deleting fails only if the entry is not there.
func (h *Handle) clear() { _ = h.store(bpfSender{}, nil, nil) }

// store writes a table of entropies before the sender that uses it, and deletes it after.
func (h *Handle) store(sender bpfSender, entropies []uint32, receivers []bpfReceiver) error {
	maps := &h.d.objects
	if len(entropies) > 0 && !slices.Equal(entropies, h.entropies) {
		table := &bpfEntropies{Slot: h.slot}
		table.Count = uint32(copy(table.Values[:], entropies))
		if err := maps.EntropyTables.Put(h.slot, table); err != nil {
			return err
		}
		h.entropies = entropies
	}
	err := errors.Join(h.storeSender(sender), h.storeReceivers(receivers))
	if len(entropies) == 0 && h.entropies != nil {
		h.entropies = nil
		err = errors.Join(err, maps.EntropyTables.Delete(h.slot))
	}
	return err
}

func (h *Handle) storeSender(sender bpfSender) (err error) {
	if sender == h.sender {
		return nil
	}
	if sender == (bpfSender{}) {
		err = h.d.objects.Senders.Delete(h.slot)
	} else {
		err = h.d.objects.Senders.Put(h.slot, sender)
	}
	if err == nil {
		h.sender = sender
	}
	return err
}

func (h *Handle) storeReceivers(receivers []bpfReceiver) (err error) {
	for _, old := range h.receivers {
		if !slices.ContainsFunc(receivers, func(r bpfReceiver) bool { return r.Id == old.Id }) {
			_ = h.d.objects.Receivers.Delete(digest(old.Id)) // It is missing only if it could not be put.
		}
	}
	for _, r := range receivers {
		if !slices.Contains(h.receivers, r) {
			err = errors.Join(err, h.d.objects.Receivers.Put(digest(r.Id), r))
		}
	}
	h.receivers = receivers
	return err
}
