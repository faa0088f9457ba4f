package tcx

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/store"
)

// duplicate copies an item's descriptor for the eBPF library, which closes a descriptor that it finds fault with.
func duplicate(it store.Item) int {
	fd, _ := unix.FcntlInt(uintptr(it.FDs[0]), unix.F_DUPFD_CLOEXEC, 0)
	return fd // If that failed, so does the library.
}

// Claim makes an inherited item ours, under the copy of its descriptor that the library holds.
func Claim(s *store.Store, it store.Item, fd int) {
	s.Claim(store.Item{Name: it.Name, FDs: []int{fd}})
	it.Close()
}

// InheritedMap opens an item, if it is a map that fits spec. The item is not yet claimed.
func InheritedMap(it store.Item, spec *ebpf.MapSpec) (*ebpf.Map, error) {
	m, err := ebpf.NewMapFromFD(duplicate(it))
	if err != nil {
		return nil, err
	}
	if err := spec.Compatible(m); err != nil {
		_ = m.Close()
		return nil, err
	}
	return m, nil
}

// ClaimLinks offers each inherited link of a kind that is still attached in a direction, with its device and the detail of its name.
func ClaimLinks(s *store.Store, kind store.Kind, direction ebpf.AttachType, wanted func(l *Link, index, detail int) bool) {
	for _, it := range s.Inherited(kind) {
		l, err := link.NewFromFD(duplicate(it))
		if err != nil {
			continue
		}
		index := attachedDevice(l, direction)
		if index == 0 {
			_ = l.Close()
			continue
		}
		taken := wanted(&Link{link: l, store: s, name: it.Name}, index, it.Detail())
		if taken {
			Claim(s, it, descriptorOf(l))
		} else {
			_ = l.Close()
		}
	}
}

// attachedDevice returns the index of the device that a TCX link is on, or 0 if it is not attached in a direction.
func attachedDevice(l link.Link, direction ebpf.AttachType) int {
	info, err := l.Info()
	if err != nil {
		return 0
	}
	tcx := info.TCX()
	if tcx == nil || ebpf.AttachType(tcx.AttachType) != direction {
		return 0
	}
	return int(tcx.Ifindex)
}
