package message_test

import (
	"testing"

	"github.com/udptund/udptund/internal/wire/message"
)

func TestOnlyAnAnswerMovesTheGuardToAnotherRun(t *testing.T) {
	const present, hour = uint64(1 << 60), uint64(3600e9)
	for name, other := range map[string]uint64{"earlier": present - hour, "later": present + hour} {
		t.Run(name, func(t *testing.T) {
			var g message.ReplayGuard
			admit := func(sequence uint64, want message.Freshness) {
				t.Helper()
				if got := g.Admit(sequence); got != want {
					t.Fatalf("%d from the first: got %d, want %d", int64(sequence-present), got, want)
				}
			}
			admit(present, message.Fresh)
			admit(present, message.Repeated)
			admit(present-2000, message.Old)

			admit(other, message.Unproven)
			admit(other, message.Repeated)
			admit(present+1, message.Fresh)
			admit(present, message.Repeated)

			g.Prove(other)
			admit(other, message.Repeated)
			admit(other+1, message.Fresh)
			admit(present+2, message.Unproven)
		})
	}
}
