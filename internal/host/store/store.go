// Package store keeps the descriptors of all that forwards packets, so that another daemon can adopt them.
//
// Devices, sockets, eBPF links and maps live for as long as any process holds them. Their owners
// tell the Store of each. It passes copies to systemd (systemd.go), or to a successor that asks.
// A new daemon's Store starts with those, and the owners claim what they find to be in order.
//
// A name is a kind, a dot and a number. Names are part of the released format, and are short,
// because systemd passes them all in one environment variable.
package store

import (
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Kind says what some descriptors are. Its letter may be followed by details.
type Kind string

// The kinds.
const (
	Device     Kind = "t" // all the descriptors of one TUN or TAP
	Socket     Kind = "u" // one UDP socket; its place in its port's group, and the group's size
	Egress     Kind = "o" // the eBPF link on a device; its slot
	Ingress    Kind = "i" // the eBPF link on an underlay link; its VRF
	EngineLink Kind = "e" // an eBPF link of the engine
	Map        Kind = "m" // an eBPF map; which one
	Namespace  Kind = "n" // the engine's
	Record     Kind = "r" // a File
	HashKey    Kind = "k" // a File

	OverlayTable   Kind = "p" // the entry points of the overlays' programs
	OverlayEgress  Kind = "x" // an eBPF link of those
	OverlayIngress Kind = "y" // likewise
	SegmenterLink  Kind = "s" // an eBPF link of the segmenter, which a successor only discards
)

// With adds a number to a kind.
func (k Kind) With(detail int) Kind { return k + Kind(strconv.FormatInt(int64(detail), 36)) }

// Item is the descriptors of one name.
type Item struct {
	Name string
	FDs  []int
}

// Is reports whether the Item is of a kind, whatever its details. Every Item is of the empty kind.
func (it Item) Is(kind Kind) bool { return strings.HasPrefix(it.Name, string(kind)) }

// Detail returns the number that was added to the Item's kind, or -1.
func (it Item) Detail() int {
	kind, _, _ := strings.Cut(it.Name, ".")
	n, err := strconv.ParseUint(kind[min(len(kind), 1):], 36, 31)
	if err != nil {
		return -1
	}
	return int(n)
}

// Close closes the descriptors.
func (it Item) Close() {
	for _, fd := range it.FDs {
		_ = unix.Close(fd)
	}
}

// Store is safe for concurrent use. Its zero value keeps descriptors for no one yet.
type Store struct {
	// Predecessor is set if the inherited descriptors are those of a daemon that still runs.
	// It has that daemon stop, and returns once it has.
	Predecessor func() error
	// Released, if set, is called once this daemon has left its packets to a successor.
	Released func()
	// Offered is set while a successor gets ready. It may be changing the devices, which must then not be changed back.
	Offered atomic.Bool

	mu sync.Mutex
	// held is what owners have open, and unclaimed what was inherited and has no owner yet.
	held, unclaimed map[string][]int
	inherited       bool
	count           int
	leaving         bool
	// discarded says that something inherited was closed for being unusable.
	discarded bool
	manager   *manager
}

// Inherit takes over descriptors, which must be closed on exec.
func (s *Store) Inherit(items []Item) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unclaimed = map[string][]int{}
	s.inherited = len(items) > 0
	for _, it := range items {
		s.unclaimed[it.Name] = append(s.unclaimed[it.Name], it.FDs...)
	}
}

// HasInherited reports whether Inherit was given anything.
func (s *Store) HasInherited() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.inherited
}

// Inherited lists the unclaimed items of a kind, whatever their details. They still belong to the Store.
func (s *Store) Inherited(kind Kind) (items []Item) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(s.unclaimed)) {
		if it := (Item{name, s.unclaimed[name]}); it.Is(kind) {
			items = append(items, it)
		}
	}
	return items
}

// Claim makes the caller the owner of an inherited item.
func (s *Store) Claim(it Item) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.unclaimed, it.Name)
	s.hold(it.Name, it.FDs)
}

// Keep notes new descriptors of the caller's, and returns their name. s may be nil.
func (s *Store) Keep(kind Kind, fds ...int) string {
	if s == nil {
		return ""
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		s.count++
		name := string(kind) + "." + strconv.FormatInt(int64(s.count), 36)
		inUse := s.held[name] != nil || s.unclaimed[name] != nil || s.manager.has(name)
		if !inUse {
			s.hold(name, fds)
			return name
		}
	}
}

func (s *Store) hold(name string, fds []int) {
	if s.held == nil {
		s.held = map[string][]int{}
	}
	s.held[name] = slices.Clone(fds)
	s.manager.changed(name)
}

// Drop forgets the descriptors of a name. Their owner must call it before closing them. s may be nil.
func (s *Store) Drop(name string) {
	if s == nil {
		return
	}
	s.mu.Lock()
	it := Item{name, s.held[name]}
	leaving := s.leaving
	s.mu.Unlock()
	if !leaving {
		s.manager.detachLink(it)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.held, name)
	s.manager.noteProgress()
	if !s.leaving {
		s.manager.changed(name)
	}
}

// Discard closes inherited items that are unusable, so that they can be made afresh.
// It skips any that has been claimed or discarded since it was listed, whose numbers may now be those of other files.
func (s *Store) Discard(items ...Item) {
	for _, listed := range items {
		s.mu.Lock()
		it := Item{listed.Name, s.unclaimed[listed.Name]}
		delete(s.unclaimed, it.Name)
		leaving := s.leaving
		s.mu.Unlock()
		if it.FDs == nil {
			continue
		}
		if !leaving {
			s.manager.detachLink(it)
		}

		s.mu.Lock()
		s.manager.changed(it.Name)
		s.discarded = true
		s.mu.Unlock()
		it.Close()
	}
}

// Discarded reports whether any inherited item was discarded.
// Its other holders may take a moment to let go of a name or a port.
func (s *Store) Discarded() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.discarded
}

// Shared reports whether another process may hold the descriptors, so that closing them ends nothing. s may be nil.
func (s *Store) Shared() bool {
	return s != nil && (s.manager != nil || s.HasInherited())
}

// Names returns the name of each descriptor that is held. Those of one item stand together.
func (s *Store) Names() (names []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, fds := range s.held {
		names = append(names, slices.Repeat([]string{name}, len(fds))...)
	}
	return names
}

var errDropped = errors.New("a descriptor was closed while it was being passed on; try again")

// Copy returns copies of the descriptors of a name, for the caller to pass on and close.
func (s *Store) Copy(name string) (Item, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.held[name] == nil {
		return Item{}, errDropped
	}
	it := Item{Name: name}
	for _, fd := range s.held[name] {
		duplicate, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			it.Close()
			return Item{}, err
		}
		it.FDs = append(it.FDs, duplicate)
	}
	return it, nil
}

// Leave says that another daemon has the descriptors, or will. From now on,
// owners only close their own copies, and undo nothing.
func (s *Store) Leave() {
	s.Flush()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.leaving = true
}

// Leaving reports whether Leave has been called. s may be nil.
func (s *Store) Leaving() bool {
	if s == nil {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.leaving
}
