package message

const windowLen = 1024

// Window admits each sequence number once, allowing for reordering. The zero value is ready.
type Window struct {
	highest uint64
	seen    [windowLen / 64]uint64
}

// Admit reports whether sequence is new, and remembers it.
func (w *Window) Admit(sequence uint64) bool {
	if w.Behind(sequence) {
		return false
	}
	if sequence > w.highest {
		for skipped := range min(sequence-w.highest, windowLen) {
			word, bit := w.slot(sequence - skipped)
			*word &^= bit
		}
		w.highest = sequence
	}
	word, bit := w.slot(sequence)
	fresh := *word&bit == 0
	*word |= bit
	return fresh
}

// Behind reports whether sequence is too old for the window to judge.
func (w *Window) Behind(sequence uint64) bool {
	return sequence < w.highest && w.highest-sequence >= windowLen
}

// Rewind moves the window back to a sequence number that is known to be fresh:
// the peer has restarted with its clock set back. Nothing up to that number is admitted.
func (w *Window) Rewind(sequence uint64) {
	w.highest = sequence
	for i := range w.seen {
		w.seen[i] = ^uint64(0)
	}
}

func (w *Window) slot(sequence uint64) (word *uint64, bit uint64) {
	return &w.seen[sequence%windowLen/64], 1 << (sequence % 64)
}
