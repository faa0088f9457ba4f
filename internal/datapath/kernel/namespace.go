package kernel

import (
	"errors"

	"github.com/vishvananda/netlink"

	"github.com/udptund/udptund/internal/datapath/tcx"
	"github.com/udptund/udptund/internal/host/store"
)

// NewNamespace returns a private namespace. It is the one that s has inherited, if that holds an engine.
func NewNamespace(s *store.Store) *tcx.Namespace { return tcx.NewNamespace(s, hasEngine) }

// hasEngine reports whether the calling thread's namespace is safe to build in, and to delete links from.
func hasEngine() bool {
	far, err := netlink.LinkByIndex(farIndex)
	return err == nil && far.Attrs().Name == farName
}

// deleteLinks deletes whichever of the engine's links exist. The near end goes with the far one.
func deleteLinks(n *tcx.Namespace) {
	_ = n.Do(func() error {
		return errors.Join(netlink.LinkDel(linkAt(farIndex)), netlink.LinkDel(linkAt(gpeIndex)), netlink.LinkDel(linkAt(vxlanIndex)))
	})
}

// DropInheritedEngine is for a daemon with no Datapath, which would otherwise keep its predecessor's link on the host.
func DropInheritedEngine(n *tcx.Namespace) {
	if n.Inherited {
		deleteLinks(n)
	}
}
