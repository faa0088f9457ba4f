package limit_test

import (
	"testing"
	"time"

	"github.com/udptund/udptund/internal/datapath/limit"
)

func TestAllowsTheBurstAndThenTheRate(t *testing.T) {
	var bucket limit.Bucket
	start := time.Now()
	allowed := func(at time.Duration) (n int) {
		for range 1000 {
			if bucket.Allow(start.Add(at), limit.Rate{PerSecond: 100, Burst: 20}) {
				n++
			}
		}
		return n
	}
	if first, soon, late := allowed(0), allowed(50*time.Millisecond), allowed(time.Hour); first != 20 || soon != 5 || late != 20 {
		t.Errorf("allowed %d at once, %d after 50 ms and %d after an hour", first, soon, late)
	}
}
