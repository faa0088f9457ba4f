// Package lease takes the leases on flow labels that Linux sometimes demands.
package lease

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The whole system has 4,096 leases; we take at most a quarter.
const (
	spareLeases = 128
	exactLeases = 896
)

// Pool chooses flow labels once the kernel demands a lease for each, which
// it does from the moment that any program in the namespace takes an exclusive
// one. The first flows keep their labels. Later ones, and control traffic,
// share a pool of spares. Leases belong to sockets, and end with them.
//
// The zero value is ready. One value should serve all sockets of a namespace.
type Pool struct {
	spares  atomic.Pointer[[]uint32] // nil until leases are demanded
	full    atomic.Bool
	exact   labelSet
	refused labelSet

	mu    sync.Mutex
	count int // of the labels in exact, apart from the spares
}

// Demanded reports whether the kernel has refused a label for want of a lease.
func (l *Pool) Demanded() bool { return l.spares.Load() != nil }

// ForFlow returns the label to send data with. If the kernel refuses it, call Acquire.
func (l *Pool) ForFlow(label uint32) uint32 {
	if l.Demanded() && (l.full.Load() || l.refused.has(label)) {
		return l.ForControl(label)
	}
	return label
}

// ForControl is like ForFlow, but never calls for a new lease: a sweep of
// labels would soon use them all.
func (l *Pool) ForControl(label uint32) uint32 {
	spares := l.spares.Load()
	if spares == nil || label == 0 || l.exact.has(label) {
		return label
	}
	return (*spares)[label%uint32(len(*spares))]
}

// Acquire is called when the kernel has refused label on socket fd. It returns
// a label that the socket may now use: the same if flow is set and a lease can
// be had, else a spare, or zero as the last resort.
func (l *Pool) Acquire(fd int, label uint32, flow bool) uint32 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.Demanded() {
		l.leaseSpares(fd)
	}
	if flow && !l.exact.has(label) && l.ForFlow(label) == label {
		switch err := hold(fd, label); {
		case err == nil:
			l.addExact(label)
		case errors.Is(err, unix.ENOBUFS):
			l.full.Store(true)
		default: // another program's label, or in the range that the kernel reserves
			l.refused.add(label)
		}
	}
	label = l.ForControl(label)
	if label != 0 && hold(fd, label) != nil {
		return 0
	}
	return label
}

// Pick leases a label of the kernel's choice to socket fd.
func (l *Pool) Pick(fd int) (uint32, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	label, err := manage(fd, actionGet, 0)
	if err != nil {
		return 0, fmt.Errorf("lease a flow label: %w", err)
	}
	l.addExact(label)
	return label, nil
}

func (l *Pool) addExact(label uint32) {
	l.exact.add(label)
	l.count++
	if l.count >= exactLeases {
		l.full.Store(true)
	}
}

func (l *Pool) leaseSpares(fd int) {
	var spares []uint32
	for range spareLeases {
		label, err := manage(fd, actionGet, 0)
		if err != nil {
			break // without CAP_NET_ADMIN in the first user namespace, a socket gets 32
		}
		l.exact.add(label)
		spares = append(spares, label)
	}
	if len(spares) == 0 {
		spares = []uint32{0}
	}
	l.spares.Store(&spares)
}

// labelSet has one bit for each label.
type labelSet [1 << 20 / 32]atomic.Uint32

func (s *labelSet) word(label uint32) *atomic.Uint32 { return &s[label/32%uint32(len(s))] }
func (s *labelSet) has(label uint32) bool            { return s.word(label).Load()&(1<<(label%32)) != 0 }
func (s *labelSet) add(label uint32)                 { s.word(label).Or(1 << (label % 32)) }

// From linux/in6.h.
const (
	optionManager = 32 // IPV6_FLOWLABEL_MGR
	actionGet     = 0
	actionRenew   = 2
	flagCreate    = 1
	shareAny      = 255 // every narrower kind counts as exclusive
)

// leaseRequest is struct in6_flowlabel_req.
type leaseRequest struct {
	destination            [16]byte
	label                  [4]byte
	action, share          uint8
	flags, expires, linger uint16
	_                      uint32
}

// hold makes sure that the socket has a lease on label. Renewing comes first,
// because each get lengthens a list that the kernel walks for every packet.
func hold(fd int, label uint32) error {
	if _, err := manage(fd, actionRenew, label); err == nil {
		return nil
	}
	_, err := manage(fd, actionGet, label)
	return err
}

func manage(fd int, action uint8, label uint32) (uint32, error) {
	request := leaseRequest{action: action, share: shareAny, flags: flagCreate}
	request.destination[15] = 1 // must be set, but does not restrict where the label is sent
	binary.BigEndian.PutUint32(request.label[:], label)
	_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(fd), unix.IPPROTO_IPV6, optionManager,
		uintptr(unsafe.Pointer(&request)), unsafe.Sizeof(request), 0)
	if errno != 0 {
		return 0, errno
	}
	return binary.BigEndian.Uint32(request.label[:]), nil
}
