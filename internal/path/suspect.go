package path

import "slices"

// Suspect has the path pass probes of a size before a tunnel goes to it. Suspected holds from now until its State says so.
func (p *Path) Suspect(size int) {
	p.shared.suspected.Store(int64(max(size, 1)))
	p.inbox.wake()
}

// Suspected is as Suspect says.
func (p *Path) Suspected() bool { return p.shared.suspected.Load() != 0 }

func (m *monitor) followSuspicion() (size int64) {
	size = m.path.shared.suspected.Load()
	if size != 0 {
		m.detectors.Failure.Retest(int(size))
	}
	return size
}

// suspectSiblings is for a path that loses data. The paths that share an uplink with it, at either
// end, may well do so too. If there is one that shares neither, the tunnel had better try that first.
func (m *monitor) suspectSiblings(size int) {
	list := m.path.shared.others.Load()
	isSibling := func(p *Path) bool { return p.Local.Addr() == m.path.Local.Addr() || p.PeerSource == m.path.PeerSource }
	if list == nil || !slices.ContainsFunc(list.paths, func(p *Path) bool { return p.State().Up && !isSibling(p) }) {
		return
	}
	for _, p := range list.paths {
		if isSibling(p) && p.State().Up {
			p.Suspect(size)
		}
	}
}
