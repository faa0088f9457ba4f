package e2e

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func TestOverlayHealsMoreQuietPeersThanItWatches(t *testing.T) {
	t.Parallel()
	heavy(t)
	const peers = 1100
	n := newNetwork(t)
	frames := n.ConnectManyVXLAN(peers)
	a := n.Start(n.A, lab.Overlay())
	n.Start(n.B, lab.Overlay())
	allHave := func(reason string) bool {
		list := a.Overlay().Peers
		return len(list) == peers && !slices.ContainsFunc(list, func(p tunnel.OverlayPeerStatus) bool { return p.Reason != reason })
	}
	waitAll := func(reason string) {
		t.Helper()
		took := lab.Wait(t, 3*time.Minute, "every peer to be "+reason, func() bool {
			time.Sleep(time.Second) // A large status is costly.
			return allHave(reason)
		})
		t.Logf("all are %s after %v", reason, took)
	}
	n.A.SendEachSecond(frames)
	waitAll("validated")

	n.Router.DropZeroFrom(a)

	waitAll("path_drops_zero")
	if strings.Contains(a.Output(), "state=down") {
		t.Error("some peer was taken to be down")
	}
	a.Replace()
	if !allHave("path_drops_zero") {
		t.Error("the next daemon has forgotten a fault")
	}
}
