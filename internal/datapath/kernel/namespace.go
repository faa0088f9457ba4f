package kernel

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/store"
)

var errNoNamespace = errors.New("it needs CAP_SYS_ADMIN when the daemon starts, to make a private network namespace")

// Namespace is the engine's network namespace. It has no name, so it ends with the last daemon to hold it.
// One thread stays inside, because entering again would take CAP_SYS_ADMIN.
type Namespace struct {
	// err says why there is none.
	err error
	// home is the namespace that the thread left.
	home netns.NsHandle
	work chan func()

	store *store.Store
	// item holds the namespace. inherited says that it was a predecessor's.
	item      store.Item
	inherited bool
}

// NewNamespace takes the one step that needs CAP_SYS_ADMIN: it enters the namespace that s has inherited, or a new one.
// If that fails, the Handles say what is lost by it.
func NewNamespace(s *store.Store) *Namespace {
	n := &Namespace{work: make(chan func()), store: s}
	var err error
	n.home, err = netns.Get()
	if err == nil {
		entered := make(chan error)
		onSpareThread(func() {
			entered <- n.enter()
			for f := range n.work {
				f()
			}
		})
		err = <-entered
	}
	if errors.Is(err, os.ErrPermission) {
		n.err = errNoNamespace
	} else if err != nil {
		n.err = fmt.Errorf("making a private network namespace: %w", err)
	}
	return n
}

func (n *Namespace) enter() error {
	for _, it := range n.store.Inherited(store.Namespace) {
		if n.home.Equal(netns.NsHandle(it.FDs[0])) {
			continue
		}
		if err := unix.Setns(it.FDs[0], unix.CLONE_NEWNET); err != nil {
			continue
		}
		if hasEngine() {
			n.store.Claim(it)
			n.item = it
			n.inherited = true
			return nil
		}
	}
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		return err
	}
	own, err := netns.Get()
	if err == nil {
		n.item = store.Item{Name: n.store.Keep(store.Namespace, int(own)), FDs: []int{int(own)}}
	}
	return err
}

// hasEngine reports whether the calling thread's namespace is safe to build in, and to delete links from.
func hasEngine() bool {
	far, err := netlink.LinkByIndex(farIndex)
	return err == nil && far.Attrs().Name == farName
}

// do runs f inside the namespace.
func (n *Namespace) do(f func() error) error {
	result := make(chan error)
	n.work <- func() { result <- f() }
	return <-result
}

// deleteLinks deletes whichever of the engine's links exist. The near end goes with the far one.
func (n *Namespace) deleteLinks() {
	_ = n.do(func() error {
		return errors.Join(netlink.LinkDel(linkAt(farIndex)), netlink.LinkDel(linkAt(gpeIndex)), netlink.LinkDel(linkAt(vxlanIndex)))
	})
}

// DropInheritedEngine is for a daemon with no Datapath, which would otherwise keep its predecessor's link on the host.
func (n *Namespace) DropInheritedEngine() {
	if n.inherited {
		n.deleteLinks()
	}
}

// Close ends the namespace. No Datapath may still use it.
func (n *Namespace) Close() {
	close(n.work)
	_ = n.home.Close()
	n.store.Drop(n.item.Name)
	n.item.Close()
}

// onSpareThread starts f on a thread that ends with it. That is never the main thread,
// which cannot end, and whose namespace /proc/self shows.
func onSpareThread(f func()) {
	started := make(chan struct{})
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			close(started)
			f()
			return
		}
		defer runtime.UnlockOSThread()
		onSpareThread(f)
		close(started)
	}()
	<-started
}
