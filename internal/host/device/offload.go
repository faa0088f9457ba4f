package device

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// offloadRetry is how long an offload stays off after it has failed.
const offloadRetry = 30 * time.Second

// offload is a set of jobs that the kernel and we leave to each other. Each can fail alone.
type offload uint32

const (
	readChecksum offload = 1 << iota
	readTCP
	readUDP
	writeChecksum
	writeTCP
	writeUDP
)

var offloadNames = map[offload]string{
	readChecksum: "tx checksum", readTCP: "tx TCP segmentation", readUDP: "tx UDP segmentation",
	readTCP | readUDP: "tx segmentation",
	writeChecksum:     "rx checksum", writeTCP: "rx TCP coalescing", writeUDP: "rx UDP coalescing",
}

// offloads is the state of a Device's offloads.
type offloads struct {
	canUSO    bool // the kernel segments UDP (Linux 6.2)
	probe     sync.Once
	retry     time.Duration
	onFailure func(kind string, cause error)

	enabled atomic.Bool
	// failed holds the offloads that are off for now, and reported those that have ever been.
	failed, reported atomic.Uint32

	mu sync.Mutex
	// released says that the descriptor may be closed.
	released bool
}

// readOffload and writeOffload return the offload that a header asks for.
func (v virtio) readOffload() offload  { return v.pick(readChecksum, readTCP, readUDP) }
func (v virtio) writeOffload() offload { return v.pick(writeChecksum, writeTCP, writeUDP) }

func (v virtio) pick(checksum, tcp, udp offload) offload {
	switch {
	case v.kind == kindUDP:
		return udp
	case v.kind != kindPlain:
		return tcp
	case v.flags&needsChecksum != 0:
		return checksum
	}
	return 0
}

func (o *offloads) hasFailed(kind offload) bool { return offload(o.failed.Load())&kind != 0 }

// SetOffloads turns offloads on or off in both directions.
func (d *Device) SetOffloads(on bool) error {
	d.offloads.probe.Do(func() {
		d.offloads.canUSO = unix.IoctlSetInt(d.keeper, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|tcpFeatures|udpFeatures) == nil
	})
	d.offloads.enabled.Store(on)
	return d.applyOffloads()
}

const (
	tcpFeatures = unix.TUN_F_TSO4 | unix.TUN_F_TSO6
	udpFeatures = unix.TUN_F_USO4 | unix.TUN_F_USO6
)

// applyOffloads tells the kernel what it may leave to the Reader.
func (d *Device) applyOffloads() error {
	o := &d.offloads
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.released {
		return ErrGone
	}
	features := 0
	if o.enabled.Load() && !o.hasFailed(readChecksum) {
		features = unix.TUN_F_CSUM // which segmentation needs too
		if !o.hasFailed(readTCP) {
			features |= tcpFeatures
		}
		if o.canUSO && !o.hasFailed(readUDP) {
			features |= udpFeatures
		}
	}
	if err := unix.IoctlSetInt(d.keeper, unix.TUNSETOFFLOAD, features); err != nil {
		return fmt.Errorf("set offloads: %w", err)
	}
	return nil
}

var errUnusableHeader = errors.New("the kernel left work on a packet that its offload header does not describe")

// suspend turns an offload off for a while. The ioctl waits for a lock that the whole host
// shares, so it is kept off the worker.
func (d *Device) suspend(kind offload, cause error) {
	o := &d.offloads
	if kind == 0 {
		return
	}
	failedBefore := offload(o.failed.Or(uint32(kind)))
	if failedBefore&kind == kind {
		return
	}
	reportedBefore := offload(o.reported.Or(uint32(kind)))
	first := reportedBefore&kind != kind
	go func() {
		_ = d.applyOffloads() // it fails only if the device is gone
		if first && o.onFailure != nil {
			o.onFailure(offloadNames[kind], cause)
		}
		time.AfterFunc(o.retry, func() {
			o.failed.And(^uint32(kind))
			_ = d.applyOffloads()
		})
	}()
}
