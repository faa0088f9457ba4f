package tunnel_test

import (
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/fake"
)

func TestFakePeerWhoseDataGoesOnGetsThreeSeconds(t *testing.T) {
	dropControl := func(p *fake.Packet) bool { return p.IsData }
	for name, c := range map[string]struct {
		passes      func(*fake.Packet) bool
		least, most time.Duration
	}{
		"only data passes": {dropControl, 2900 * time.Millisecond, 3100 * time.Millisecond},
		"nothing passes":   {func(*fake.Packet) bool { return false }, 0, 350 * time.Millisecond},
		"nothing leaves":   {func(p *fake.Packet) bool { return p.From.Addr().String() != addressA }, 0, 350 * time.Millisecond},
		"nothing arrives":  {func(p *fake.Packet) bool { return p.From.Addr().String() != addressB }, 0, 350 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.startPair(interval(10 * time.Millisecond))
				w.bothWays()
				start := time.Now()

				w.AddFilter(c.passes)

				w.a.awaitState("down")
				if took := time.Since(start); took < c.least || took > c.most {
					w.Errorf("down after %v", took)
				}
			})
		})
	}
	t.Run("control comes back", func(t *testing.T) {
		simulate(t, func(w *world) {
			w.startPair(interval(10 * time.Millisecond))
			out, back := w.bothWays()
			for range 3 {
				mend := w.AddFilter(dropControl)
				time.Sleep(2500 * time.Millisecond)
				mend()
				time.Sleep(2 * time.Second)
			}
			w.requireLoss(0, out, back)
			w.a.requireUndisturbed(1)
			w.a.awaitZero()
		})
	})
}
