package socket

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestGSOIsTriedAgainButReportedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g gso
		for failure := range 2 {
			if first := g.suspend(gsoRetry); first != (failure == 0) {
				t.Errorf("failure %d: reported = %v", failure, first)
			}
			time.Sleep(gsoRetry - time.Second)
			if !g.suspended.Load() {
				t.Errorf("failure %d: GSO came back early", failure)
			}
			time.Sleep(2 * time.Second)
			if g.suspended.Load() {
				t.Errorf("failure %d: GSO did not come back", failure)
			}
		}
	})
}
