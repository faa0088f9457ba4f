package path

import (
	"sync"

	"github.com/udptund/udptund/internal/wire/message"
)

// event is news for a path's goroutine.
type event struct {
	kind eventKind
	// message is set for the control events. A standard peer's echo reply is made into one.
	message message.Message
	// size is that of a survey message, as UDP payload.
	size int
	// unproven marks an answer whose sequence number is outside the replay window.
	unproven bool
	icmp     ICMPError
}

type eventKind uint8

const (
	eventAnswer eventKind = iota
	eventRequest
	eventDiagnosis // a SurveyRequest or SurveyAnswer
	eventICMP
	eventChallenge // one has been answered
	eventTurn      // a path that is down may send a keepalive
	eventPrompt    // another path wants a sign of life
)

// inboxLimit is well above the answers that can be outstanding.
const inboxLimit = 1024

// inbox is a bounded queue that never blocks. Unlike a channel it costs an idle path no memory.
type inbox struct {
	ready  chan struct{}
	life   *life
	mu     sync.Mutex
	events []event
}

// post reports false if the inbox is full.
func (b *inbox) post(ev event) bool {
	b.mu.Lock()
	room := len(b.events) < inboxLimit
	if room {
		b.events = append(b.events, ev)
	}
	b.mu.Unlock()
	b.wake()
	return room
}

// take returns the waiting events, and reuses those of the last call.
func (b *inbox) take(spent []event) []event {
	const keep = 4
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(spent) == 0 && len(b.events) == 0 && cap(spent) > keep {
		spent = nil
	}
	events := b.events
	b.events = spent[:0]
	return events
}

// shrink gives up the memory of an empty inbox.
func (b *inbox) shrink() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.events) == 0 {
		b.events = nil
	}
}

func (b *inbox) wake() {
	select {
	case b.ready <- struct{}{}:
	default:
	}
	b.life.resume()
}

func (b *inbox) hasNews() bool { return len(b.ready) > 0 }
