package tcx

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/store"
)

var errNoNamespace = errors.New("it needs CAP_SYS_ADMIN when the daemon starts, to make a private network namespace")

// Namespace is a private network namespace, for the devices that do what eBPF cannot.
// It has no name, so it ends with the last daemon to hold it.
// One thread stays inside, because entering again would take CAP_SYS_ADMIN.
type Namespace struct {
	// Err says why there is none.
	Err error
	// Inherited says that it was a predecessor's.
	Inherited bool

	// home is the namespace that the thread left.
	home netns.NsHandle
	work chan func()

	store *store.Store
	// item holds the namespace.
	item store.Item
}

// NewNamespace takes the one step that needs CAP_SYS_ADMIN: it enters the namespace that s has inherited, or a new one.
// isOurs is called inside an inherited one, and says whether it is safe to build in.
func NewNamespace(s *store.Store, isOurs func() bool) *Namespace {
	n := &Namespace{work: make(chan func()), store: s}
	var err error
	n.home, err = netns.Get()
	if err == nil {
		entered := make(chan error)
		onSpareThread(func() {
			entered <- n.enter(isOurs)
			for f := range n.work {
				f()
			}
		})
		err = <-entered
	}
	if errors.Is(err, os.ErrPermission) {
		n.Err = errNoNamespace
	} else if err != nil {
		n.Err = fmt.Errorf("making a private network namespace: %w", err)
	}
	return n
}

func (n *Namespace) enter(isOurs func() bool) error {
	for _, it := range n.store.Inherited(store.Namespace) {
		if n.home.Equal(netns.NsHandle(it.FDs[0])) {
			continue
		}
		if err := unix.Setns(it.FDs[0], unix.CLONE_NEWNET); err != nil {
			continue
		}
		if isOurs() {
			n.store.Claim(it)
			n.item = it
			n.Inherited = true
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

// Do runs f inside the namespace.
func (n *Namespace) Do(f func() error) error {
	result := make(chan error)
	n.work <- func() { result <- f() }
	return <-result
}

// Close ends the namespace. Nothing may still use it.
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
