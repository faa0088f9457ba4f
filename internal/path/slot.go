package path

import "time"

const (
	// After slotRoundTrips a path goes on without its slot, so that lossy paths do not hold up the rest.
	// An overloaded end lengthens the round trip, and so slows the pace at which paths are let in.
	slotRoundTrips = 12
	minSlotTime    = 500 * time.Millisecond
	maxSlotTime    = 5 * time.Second
)

// Slots limits how many paths validate zero checksums at once. A thousand together would overflow
// the sockets with their own probes, and take the loss for a fault of the paths.
type Slots chan struct{}

// validationSlot is one path's claim on the Slots.
type validationSlot struct {
	slots Slots
	// waiting is set until the validation under way has had its turn, and admitted from then on.
	waiting, admitted bool
	// ends is when the slot must be given up. It is unset while none is held.
	ends time.Time
}

// follow takes or gives up a slot as the path's need changes, and reports whether it must wait.
func (s *validationSlot) follow(now time.Time, needed bool, rtt time.Duration) bool {
	if !needed || !now.Before(s.ends) {
		s.release()
	}
	s.admitted = s.admitted && needed
	s.waiting = needed && !s.admitted
	select {
	case s.queue() <- struct{}{}:
		s.hold(now, rtt)
	default:
	}
	return s.waiting
}

// idle reports whether no slot is held or wanted.
func (s *validationSlot) idle() bool { return !s.waiting && s.ends.IsZero() }

// queue is the channel to send on for a slot, or nil if none is wanted. A send is followed by hold.
func (s *validationSlot) queue() chan<- struct{} {
	if s.waiting {
		return s.slots
	}
	return nil
}

func (s *validationSlot) hold(now time.Time, rtt time.Duration) {
	s.waiting = false
	s.admitted = true
	s.ends = now.Add(min(max(slotRoundTrips*rtt, minSlotTime), maxSlotTime))
}

func (s *validationSlot) release() {
	if !s.ends.IsZero() {
		<-s.slots
		s.ends = time.Time{}
	}
}
