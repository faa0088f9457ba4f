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
	const peers = 1010
	n := newNetwork(t)
	frames := n.ConnectManyVXLAN(peers)
	a := n.Start(n.A, lab.Overlay())
	n.Start(n.B, lab.Overlay())
	allSend := func(checksum string) bool {
		list := a.Overlay().Peers
		isOther := func(p tunnel.OverlayPeerStatus) bool {
			return p.Peer != tunnel.PeerUdptund || p.SendChecksum != checksum
		}
		return len(list) == peers && !slices.ContainsFunc(list, isOther)
	}
	waitAll := func(checksum string) {
		t.Helper()
		took := lab.Wait(t, 4*time.Minute, "every peer to be sent "+checksum, func() bool {
			time.Sleep(time.Second) // A large status is costly.
			return allSend(checksum)
		})
		t.Logf("all are sent %s after %v", checksum, took)
	}
	n.A.SendEachSecond(frames)
	waitAll(zero)

	n.Router.DropZeroFrom(a)

	waitAll(calculated)
	if strings.Contains(a.Output(), "state=down") {
		t.Error("some peer was taken to be down")
	}
	a.Replace()
	if !allSend(calculated) {
		t.Error("the next daemon has forgotten a fault")
	}
}
