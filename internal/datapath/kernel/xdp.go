package kernel

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/underlay"
)

const (
	// A link counts as one that delivers trains for trainMemory after the last.
	trainMemory = time.Minute
	// xdpRetry spaces the attempts to attach to a link that has not changed.
	xdpRetry = 10 * time.Second
	// xdpDrain is long enough for stripped packets to get from GRO to the tc program.
	xdpDrain = 20 * time.Millisecond
)

// xdpLink is the XDP program of bpf/xdp.h on one underlay link. It is guarded by Datapath.mu.
type xdpLink struct {
	// attached is nil if the link does not have it. Attaching can reset a link, so from then on it is only paused.
	attached *attachment
	setting  bpfXdpLink
	// refusal is why the last attempt failed, which was at triedAt, when the link was as in tried.
	refusal error
	tried   underlay.Link
	triedAt time.Time
	// lastTrain is when the link last delivered a train. merged says that it has delivered segments which the engine then merged.
	lastTrain time.Time
	merged    bool
}

// trains counts those of one tunnel that arrived whole, and those that the engine made.
type trains struct{ arrived, merged uint64 }

// strippedMarker is the same for a successor, which has the same key. As a link header, it starts with a unicast address.
func strippedMarker(hashKey [16]byte) uint64 {
	sum := sha256.Sum256(append(hashKey[:], "stripped"...))
	sum[0] &^= 1
	return binary.NativeEndian.Uint64(sum[:])
}

// UseXDP says whether TCP is to be stripped in the drivers of the underlay links.
func (d *Datapath) UseXDP(on bool) {
	if d.xdp.Swap(on) != on {
		d.reviewDue.raise()
	}
}

// xdpObstacle says why XDP does not serve a tunnel on a link that it listens on. It attaches the program if it may.
func (h *Handle) xdpObstacle(l underlay.Link, tap, forwards bool) error {
	d := h.d
	switch {
	case !d.xdp.Load():
		return nil
	case tap:
		return errors.New("it serves only TUN tunnels")
	case forwards && l.Kind == "veth":
		return fmt.Errorf("%s is a veth, and this host forwards packets", l.Name)
	}
	if _, known := d.host.xdp[l.Index]; !known {
		d.host.xdp[l.Index] = d.reviseXDP(&d.underlays[ingressOf(l)].xdp, l)
	}
	return d.host.xdp[l.Index]
}

func (d *Datapath) reviseXDP(x *xdpLink, l underlay.Link) error {
	if x.attached != nil && x.attached.index() != l.Index {
		d.detachXDP(x, l.Index) // Someone has taken it off.
	}
	obstacle := d.checkXDP(l)
	if x.attached == nil && obstacle == nil {
		obstacle = d.attachXDP(x, l)
	}
	if x.attached == nil {
		return obstacle
	}
	setting := bpfXdpLink{Mac: l.MAC, Veth: l.Kind == "veth", Paused: obstacle != nil, Vrf: uint32(ingressOf(l).vrf)}
	return errors.Join(obstacle, d.setXDP(x, l.Index, setting))
}

func (d *Datapath) setXDP(x *xdpLink, index int, setting bpfXdpLink) (err error) {
	if setting != x.setting {
		if err = d.objects.XdpLinks.Put(uint32(index), setting); err == nil {
			x.setting = setting
		}
	}
	return err
}

// checkXDP says why a link's packets should keep their outer headers for now, if so.
func (d *Datapath) checkXDP(l underlay.Link) error {
	switch {
	case l.Kind == "bond":
		return fmt.Errorf("%s is a bond", l.Name)
	case !d.host.hasGRO(l):
		return fmt.Errorf("%s has GRO off", l.Name)
	case d.captures[l.Index] || d.captures[underlay.AnyLink]:
		return fmt.Errorf("a packet capture is open on %s, and must see the outer headers", l.Name)
	}
	others, err := link.QueryPrograms(link.QueryOptions{Target: l.Index, Attach: ebpf.AttachTCXIngress})
	if err == nil && len(others.Programs) > 1 {
		return fmt.Errorf("%s has another tc program, which must see the outer headers", l.Name)
	}
	return err
}

func (d *Datapath) attachXDP(x *xdpLink, l underlay.Link) error {
	// With XDP, a virtual link has its other end cut every train up, which is far slower. So it must be seen to deliver none.
	if virtual := l.Kind == "veth" || driverOf(l.Name) == "virtio_net"; virtual && time.Since(x.lastTrain) < trainMemory {
		return fmt.Errorf("%s delivers large packets whole, which is faster", l.Name)
	} else if virtual && !x.merged {
		return fmt.Errorf("it waits for bulk TCP, to see whether %s delivers large packets whole", l.Name)
	}
	if !d.running {
		return errAttaching // A predecessor's tc program would not know what to do with the packets.
	}
	if l == x.tried && time.Since(x.triedAt) < xdpRetry {
		return x.refusal
	}
	attached, err := link.AttachXDP(link.XDPOptions{Program: d.objects.StripEarly, Interface: l.Index, Flags: link.XDPDriverMode})
	switch {
	case err == nil:
		x.attached, x.triedAt = d.objects.keepLink(attached, store.XDP), time.Time{}
		return nil
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EEXIST):
		err = fmt.Errorf("%s has another XDP program", l.Name)
	case errors.Is(err, unix.EOPNOTSUPP):
		err = fmt.Errorf("the driver of %s has no native XDP, or none with its present settings", l.Name)
	default:
		err = fmt.Errorf("the driver of %s refuses it, most likely for an MTU of %d: %w", l.Name, l.MTU, err)
	}
	x.refusal, x.tried, x.triedAt = err, l, time.Now()
	return err
}

// detachXDP loses no packet. Closing the link would not do, while systemd still holds a copy.
func (d *Datapath) detachXDP(x *xdpLink, index int) {
	if x.attached == nil {
		return
	}
	if !d.objects.store.Leaving() {
		paused := x.setting
		paused.Paused = true
		_ = d.setXDP(x, index, paused)
		time.Sleep(xdpDrain)
		_ = d.objects.XdpLinks.Delete(uint32(index))
		_ = x.attached.link.Detach()
	}
	x.attached.close()
	x.attached, x.setting = nil, bpfXdpLink{}
}

// noteTrains tells the links that a tunnel sends by what they have delivered to it since the last call.
func (h *Handle) noteTrains() {
	h.mu.Lock()
	defer h.mu.Unlock()
	before := h.trains
	if h.trains = h.d.traffic.trains(h.slot); len(h.entries) == 0 || h.placementOf(h.entries[0]).route == nil {
		return
	}
	for _, l := range h.placementOf(h.entries[0]).route.links {
		if at := h.d.underlays[ingressOf(l)]; at != nil && h.trains.arrived != before.arrived {
			at.xdp.lastTrain, at.xdp.merged = time.Now(), false
		} else if at != nil && h.trains.merged != before.merged {
			at.xdp.merged = true
		}
	}
}

// takeOverXDP comes before the tc programs change. It gives each adopted link our XDP program, or none if that is unwanted.
func (d *Datapath) takeOverXDP() {
	for at, l := range d.underlays {
		x := &l.xdp
		if x.attached == nil {
			continue
		}
		if err := x.attached.link.Update(d.objects.StripEarly); err != nil || x.setting == (bpfXdpLink{}) {
			d.detachXDP(x, at.index)
		}
	}
}
