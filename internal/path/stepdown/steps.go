package stepdown

import (
	"slices"
	"strings"
)

// Steps is a set of ways in which sending departs from the fastest.
type Steps uint8

// The steps.
const (
	// Socket leaves the kernel path.
	Socket Steps = 1 << iota
	// Unsegmented sends each datagram by itself. Only the socket path can.
	Unsegmented
	// Checksummed calculates checksums, although probes show that zero passes.
	Checksummed
)

// Has reports whether any of steps is in s.
func (s Steps) Has(steps Steps) bool { return s&steps != 0 }

// String names the steps, as in "socket+unsegmented". It is empty for none.
func (s Steps) String() string {
	var names []string
	for i, name := range []string{"socket", "unsegmented", "checksummed"} {
		if s.Has(1 << i) {
			names = append(names, name)
		}
	}
	return strings.Join(names, "+")
}

// candidates lists what to try beyond the steps that are kept, mildest first. A step that would change
// nothing is left out: datagrams without a checksum are never segmented on the socket path.
func candidates(kept Steps, inKernel, zero bool) []Steps {
	socket := kept
	if inKernel {
		socket |= Socket
	}
	list := []Steps{socket, socket | Unsegmented}
	if zero && !kept.Has(Checksummed) {
		list = []Steps{socket, kept | Checksummed, socket | Unsegmented | Checksummed}
	}
	return slices.DeleteFunc(list, func(s Steps) bool { return s == kept })
}
