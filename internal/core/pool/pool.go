// Package pool holds the paths and ports that tunnels share. Each is counted by reference, and closed with its last user.
//
// One goroutine changes a Pool, in passes that cost what they touch:
//
//	OpenPorts, Member.Set, Member.Leave, Listen   tunnels say what they want
//	Settle                                        paths are made, changed and closed to match
//	                                              (the tunnels concerned now give the datapaths their entries)
//	Publish                                       ports are told whom they talk to
//	Serve                                         ports are read, paths are woken, and idle ports are closed
//
// What others may read at any time says so.
package pool

import (
	"maps"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/record"
)

// validatingPaths may validate at once.
const validatingPaths = 8

// Options are what a Pool needs from the daemon.
type Options struct {
	System system.System
	Log    hclog.Logger
	Health *health.Registry
	// Changed is called, on any goroutine, when something has changed that a successor should know. It must not block.
	Changed func()
}

// Pool is the paths and ports of one daemon.
type Pool struct {
	Options
	slots    path.Slots
	limiter  *probing.Limiter
	tunnels  atomic.Int32
	instance uint64

	addresses map[system.PortKey]*address
	// autoAddresses counts those that have automatic source ports.
	autoAddresses int
	ports         map[system.PortKey]*Port
	paths         map[sharedKey]*pathUsers

	// These are the work of the pass under way. bindErrors keeps a thousand tunnels from each trying one port.
	changedAddresses set[*address]
	changedPaths     set[*pathUsers]
	pathsToWake      set[*pathUsers]
	changedPorts     set[*Port]
	bindErrors       map[system.PortKey]error
	// unserved has the ports whose sockets have yet to get their settings.
	unserved set[*Port]

	offloads bool
	starting bool
	// inherited has what a predecessor knew of its paths, whatever their Seen. It is set from Adopt to TakeOver.
	inherited map[PathKey]*record.Path

	bufferErrors   uint64
	checksumErrors checksumErrors
	portsChanged   bool
	publishedPorts atomic.Pointer[[]*Port]
}

type set[T comparable] map[T]bool

// New returns an empty Pool.
func New(o Options) *Pool {
	p := &Pool{
		Options: o, slots: make(path.Slots, validatingPaths), limiter: probing.NewLimiter(), instance: rand.Uint64() | 1,
		addresses: map[system.PortKey]*address{}, ports: map[system.PortKey]*Port{}, paths: map[sharedKey]*pathUsers{},
		changedAddresses: set[*address]{}, changedPaths: set[*pathUsers]{}, pathsToWake: set[*pathUsers]{},
		changedPorts: set[*Port]{}, unserved: set[*Port]{}, bindErrors: map[system.PortKey]error{},
	}
	p.publishedPorts.Store(new([]*Port))
	return p
}

// Ports returns those that are open, in no order. Any goroutine may call it, and it takes no lock.
func (p *Pool) Ports() []*Port { return *p.publishedPorts.Load() }

// SetTunnelCount says how many tunnels the daemon has. Idle paths wake less often if there are many.
func (p *Pool) SetTunnelCount(count int) { p.tunnels.Store(int32(count)) }

// SetOffloads turns UDP GSO and GRO on or off on all ports, from the next Serve.
func (p *Pool) SetOffloads(on bool) {
	if on == p.offloads {
		return
	}
	p.offloads = on
	for _, port := range p.ports {
		p.unserved[port] = true
	}
}

// SetStarting says whether some tunnels have yet to be made. A VNI that no tunnel has is no fault until then.
func (p *Pool) SetStarting(starting bool) {
	p.starting = starting
	for _, users := range p.paths {
		if users.path != nil {
			users.path.Warnings.Mute(health.UnknownVNI, starting)
		}
	}
}

// Settle makes, changes and closes paths to match their members. It returns the users whose paths may have changed.
func (p *Pool) Settle() (concerned []User) {
	for a := range p.changedAddresses {
		p.settleLink(a)
	}
	clear(p.changedAddresses)
	for users := range p.changedPaths {
		concerned = append(concerned, p.settle(users)...)
	}
	clear(p.changedPaths)
	return concerned
}

// Publish tells the paths and ports that have changed where their packets go.
func (p *Pool) Publish() {
	for users := range p.pathsToWake {
		users.publish()
	}
	for port := range p.changedPorts {
		if changed := port.publishTable(); changed {
			p.unserved[port] = true
		}
	}
}

// Serve ends a pass. It may be called without one, to try again what has failed.
func (p *Pool) Serve() {
	p.closeIdlePorts()
	for port := range p.unserved {
		if err := port.serve(p.offloads); err == nil {
			delete(p.unserved, port)
		}
	}
	// Paths probe only now that their answers can be heard.
	for users := range p.pathsToWake {
		if users.path != nil {
			users.path.Log.Debug("waking the path for its new settings")
			users.path.Wake()
		}
	}
	clear(p.pathsToWake)
}

// Abandon ends a pass in which ports were opened, and nothing else was done.
func (p *Pool) Abandon() { p.closeIdlePorts() }

// closeIdlePorts closes the ports that nothing uses. Inherited ones wait until it is known which those are.
func (p *Pool) closeIdlePorts() {
	for port := range p.changedPorts {
		if port.idle() && (!port.adopted || p.inherited == nil) {
			p.closePort(port)
		}
	}
	clear(p.changedPorts)
	clear(p.bindErrors)
	if p.portsChanged {
		p.portsChanged = false
		p.publishedPorts.Store(new(slices.Collect(maps.Values(p.ports))))
		p.Changed()
	}
}

// StopProbing ends every path's goroutine, and leaves the rest as it is for a successor.
func (p *Pool) StopProbing() {
	for _, users := range p.paths {
		if users.path != nil {
			users.path.Close()
		}
	}
}

// Close closes all that is left, once every Member and Listener has gone.
func (p *Pool) Close() {
	p.Settle()
	p.TakeOver()
	p.closeIdlePorts()
}
