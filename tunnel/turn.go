package tunnel

import "time"

const (
	// turnSlots paths may validate at once. A thousand together would overflow the
	// sockets with their own probes, and take the loss for a fault of the paths.
	turnSlots = 8
	// After turnLength a path goes on without its slot, so that slow paths do not hold up the rest.
	turnLength = 500 * time.Millisecond
)

// turn is one path's place among those that wait to validate zero checksums.
type turn struct {
	slots chan struct{}
	// waiting and begun are both false while the path has no need of a turn.
	waiting, begun bool
	// ends is set while the path holds a slot.
	ends time.Time
}

// follow takes or gives up a slot as the path's need changes, and reports whether it must wait.
func (t *turn) follow(now time.Time, needed bool) bool {
	if !needed || now.After(t.ends) {
		t.leave()
	}
	t.begun = t.begun && needed
	t.waiting = needed && !t.begun
	select {
	case t.queue() <- struct{}{}:
		t.begin(now)
	default:
	}
	return t.waiting
}

// queue is the channel to send on for a slot, or nil if none is wanted. A send is followed by begin.
func (t *turn) queue() chan<- struct{} {
	if t.waiting {
		return t.slots
	}
	return nil
}

func (t *turn) begin(now time.Time) { t.waiting, t.begun, t.ends = false, true, now.Add(turnLength) }

func (t *turn) leave() {
	if !t.ends.IsZero() {
		<-t.slots
		t.ends = time.Time{}
	}
}
