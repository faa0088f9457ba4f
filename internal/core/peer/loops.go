package peer

import "github.com/udptund/udptund/internal/host/underlay"

// maxNesting is how many of our own tunnels an outer packet may pass through.
const maxNesting = 4

// deviceTable knows our own devices, and the link by which the packets of each leave.
type deviceTable struct {
	indexes map[int]bool
	via     map[int]int
	// version counts the changes of indexes.
	version int
}

func newDeviceTable() deviceTable { return deviceTable{indexes: map[int]bool{}, via: map[int]int{}} }

func (t *deviceTable) forQuery() underlay.Tunnels {
	return underlay.Tunnels{Indexes: &t.indexes, Version: t.version}
}

func (t *deviceTable) add(index int) {
	t.indexes[index] = true
	t.version++
}

func (t *deviceTable) remove(index int) {
	delete(t.indexes, index)
	delete(t.via, index)
	t.version++
}

// setVia reports whether the change may make or break another tunnel's loop.
func (t *deviceTable) setVia(index, link int) (nestingChanged bool) {
	old := t.via[index]
	t.via[index] = link
	return old != link && (t.indexes[old] || t.indexes[link])
}

// loops reports whether packets that leave by a link would never get out of our own devices.
// Each lap would add headers, and fragmentation would multiply the packets without end.
func (t *deviceTable) loops(link int) bool {
	for range maxNesting {
		if !t.indexes[link] {
			return false
		}
		link = t.via[link]
	}
	return t.indexes[link]
}
