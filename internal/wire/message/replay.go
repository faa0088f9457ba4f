package message

// Each run of a peer counts its messages from a number of its own. Nothing is assumed about that number:
// only an answer that bears one of our nonces shows which run is the present one.
const (
	// A number that is further ahead than this is taken to be of another run.
	furthestAhead = 1 << 16
	// One that is behind by less than this is taken to be of the same run.
	longestRun = 1 << 32
)

// Freshness is what a sequence number says of its message.
type Freshness int

// The kinds.
const (
	// Fresh is new, and of the present run.
	Fresh Freshness = iota
	// Repeated has been seen before.
	Repeated
	// Old is of the present run, but too far back to tell.
	Old
	// Unproven is of another run, which may be a new one or a recording.
	Unproven
)

// ReplayGuard judges the sequence numbers of one path's messages. The zero value is ready.
type ReplayGuard struct {
	// present is the window of the run that last answered, or of the first to be heard. other is that of the latest other run.
	present, other Window
}

// Admit judges a number, and remembers it. A number of another run moves nothing that the present run depends on.
func (g *ReplayGuard) Admit(sequence uint64) Freshness {
	switch {
	case g.present.highest == 0 || g.present.covers(sequence):
		return g.present.judge(sequence, Fresh)
	case g.present.highest-sequence < longestRun:
		return Old
	case !g.other.covers(sequence):
		g.other = Window{}
	}
	return g.other.judge(sequence, Unproven)
}

// Prove makes a number's run the present one, because its message has answered a nonce of ours.
func (g *ReplayGuard) Prove(sequence uint64) {
	switch {
	case g.present.covers(sequence):
	case g.other.covers(sequence):
		g.present = g.other
		g.other = Window{}
	default:
		g.present.Rewind(sequence)
	}
}

func (w *Window) covers(sequence uint64) bool {
	if sequence > w.highest {
		return sequence-w.highest <= furthestAhead
	}
	return !w.Behind(sequence)
}

func (w *Window) judge(sequence uint64, ifNew Freshness) Freshness {
	if w.Admit(sequence) {
		return ifNew
	}
	return Repeated
}
