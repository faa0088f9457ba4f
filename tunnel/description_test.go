package tunnel_test

import (
	"slices"
	"testing"

	"github.com/udptund/udptund/tunnel"
)

func TestFakeStatusFollowsTheDescriptionAndTheKeys(t *testing.T) {
	simulate(t, func(w *world) {
		w.startPair(keyed)
		// Other releases must give the same, or two ends could not be compared.
		want := []string{"be7098"}
		for _, n := range []*node{w.a, w.b} {
			if got := n.first().KeyFingerprints; !slices.Equal(got, want) {
				w.Errorf("the fingerprints are %q", got)
			}
		}

		w.a.reload(spec("tun0", addressB, keyed, func(s *tunnel.Spec) { s.Description = "Zürich" }))

		if got := w.a.first().Description; got != "Zürich" {
			w.Errorf("the description is %q", got)
		}
	})
}
