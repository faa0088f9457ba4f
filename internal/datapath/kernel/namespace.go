package kernel

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

var errNoNamespace = errors.New("it needs CAP_SYS_ADMIN when the daemon starts, to make a private network namespace")

// Namespace is the engine's network namespace. Only one thread of ours holds it, so it dies with the process.
// The thread stays inside, because entering again would take CAP_SYS_ADMIN.
type Namespace struct {
	// err says why there is none.
	err error
	// home is the namespace that the thread left.
	home netns.NsHandle
	work chan func()
}

// NewNamespace takes the one step that needs CAP_SYS_ADMIN. If that fails, the Handles say what is lost by it.
func NewNamespace() *Namespace {
	n := &Namespace{work: make(chan func())}
	var err error
	if n.home, err = netns.Get(); err == nil {
		entered := make(chan error)
		onSpareThread(func() {
			entered <- unix.Unshare(unix.CLONE_NEWNET)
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

// do runs f inside the namespace.
func (n *Namespace) do(f func() error) error {
	result := make(chan error)
	n.work <- func() { result <- f() }
	return <-result
}

// Close ends the namespace. No Datapath may still use it.
func (n *Namespace) Close() {
	close(n.work)
	_ = n.home.Close()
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
