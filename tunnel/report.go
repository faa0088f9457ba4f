package tunnel

import (
	"sync"
	"time"

	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/wire/record"
)

// report is a copy of all that Status needs of the supervisor's state. The supervisor holds
// Endpoint.mu across calls to the kernel, which on a busy host may take seconds. This lock never is.
type report struct {
	mu      sync.Mutex
	made    time.Time
	tunnels []tunnelReport
	ports   []portReport
	// checksumErrors is the namespace's count.
	checksumErrors uint64
}

// tunnelReport is one tunnel's part.
type tunnelReport struct {
	outlook
	forwarding *forwarding
	queueDrops *queueDrops

	name, remote string
	mode         Mode
	encap        Encap
	peer         Peer
	vni          uint32
	port         uint16

	// path is nil while there is none.
	path                      *peerPath
	roams, looping, hasDevice bool
	deviceFault, portFault    error
	// notSending and notReceiving say why the kernel path does not, if so.
	notSending, notReceiving error
}

// outlook is a tunnel's condition, and how it came about.
type outlook struct {
	// active is the binding that condition was last drawn from, or nil, and assessed the state of its path.
	active    *binding
	assessed  *path.State
	condition Condition
	cause     string
	since     time.Time
	// history is replaced, never changed.
	history []Change
	paths   []pathReport
	moved   *Move
	// earlierCounts are those of earlier daemons.
	earlierCounts record.Counts
}

type portReport struct {
	*port
	sendZero, receiveZero bool
	earlierDrops          record.Counts
}

// updateReport is the last step of any change. The caller holds e.mu.
func (e *Endpoint) updateReport() {
	r := &e.report
	r.mu.Lock()
	defer r.mu.Unlock()
	clear(r.tunnels)
	clear(r.ports)
	r.made, r.tunnels, r.ports, r.checksumErrors = time.Now(), r.tunnels[:0], r.ports[:0], e.refusals.total
	anyPortFault := false
	for _, p := range e.ports {
		r.ports, anyPortFault = append(r.ports, portReport{p, p.sendZero, p.receiveZero, p.earlierDrops}), anyPortFault || p.fault != nil
	}
	for _, t := range e.tunnels {
		s := &t.spec
		next := tunnelReport{
			outlook: t.outlook, forwarding: &t.forwarding, queueDrops: &t.device.queueDrops,
			name: s.Name, remote: s.remotes()[0], roams: s.Roaming, mode: s.Mode, encap: s.Encap, peer: s.Peer, vni: s.VNI, port: s.Port,
			hasDevice: t.device.Device != nil, deviceFault: t.device.fault(),
		}
		if next.looping = t.placement.Looping; t.active != nil {
			next.path, next.looping = t.active.path, t.active.configured.Looping
		}
		if anyPortFault {
			next.portFault = e.portFault(t)
		}
		if t.condition.Datapath == DatapathSocket {
			next.notSending = e.kernelObstacle(t)
		}
		if h := t.forwarding.kernel.handle; h != nil {
			next.notReceiving = h.ReceiveObstacle()
		}
		r.tunnels = append(r.tunnels, next)
	}
}

// stuckAfter is longer than the supervisor's slowest work, which is to delete thousands of devices.
const stuckAfter = 5 * time.Minute

// awaitStuckSupervisor has Status hang with a supervisor that does, so that a watchdog notices.
func (e *Endpoint) awaitStuckSupervisor() {
	e.report.mu.Lock()
	stuck := time.Since(e.report.made) > stuckAfter
	e.report.mu.Unlock()
	if stuck {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.updateReport()
	}
}
