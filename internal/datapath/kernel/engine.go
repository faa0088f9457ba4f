package kernel

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath/tcx"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/underlay"
)

// These are also in bpf/handover.h.
const (
	farIndex    = 100
	gpeIndex    = 101
	vxlanIndex  = 102
	gpePort     = 4790
	vxlanPort   = 4789
	farAddress  = "fd00::1"
	nearAddress = "fd00::2"
	trainLimit  = 65536 - 14 - 68
)

const (
	nearPrefix = "udptund-gro"
	farName    = "far"

	// The pause before another attempt to build an engine doubles between these. An attempt may
	// have Linux look for a module, or cost packets before it proves lossy.
	firstRetry = 30 * time.Second
	lastRetry  = time.Hour
)

var errEngineLoses = errors.New("its engine lost packets, and is out of use for now; look for a tc program or filter that is put on links named " + nearPrefix + "*")

// engine is the devices that do what eBPF cannot: see bpf/engine.h.
type engine struct {
	objects   *programs
	namespace *tcx.Namespace
	// err says why the engine is missing, or a part of it.
	err     error
	retryAt time.Time
	pause   time.Duration
	// lossy counts the latest audits that found loss.
	lossy int
	// near is the index of the one link in the host's namespace, or 0.
	near     int
	attached []*tcx.Link
}

// repair builds the engine if it has not been built, or if someone has deleted its link or taken it down.
func (e *engine) repair(view *underlay.View) {
	if e.namespace.Err != nil || time.Now().Before(e.retryAt) {
		return
	}
	if near, _ := view.LinkAt(e.near); e.near != 0 && near.Carrier {
		return
	}
	e.dismantle()
	if err := e.buildPair(); err != nil {
		e.giveUp(fmt.Errorf("making a veth pair: %w", err))
		return
	}
	// The pair merges TCP even without these.
	e.err = e.namespace.Do(e.buildVXLAN)
	if errors.Is(e.err, unix.EOPNOTSUPP) {
		e.err = errors.New("it needs the vxlan kernel module when the daemon starts")
	} else if e.err != nil {
		e.err = fmt.Errorf("making a private VXLAN device: %w", e.err)
	}
	_ = e.objects.HasVxlan.Set(e.err == nil) // a write to mapped memory
}

func (e *engine) giveUp(cause error) {
	e.dismantle()
	e.pause = min(max(2*e.pause, firstRetry), lastRetry)
	e.err = cause
	e.retryAt = time.Now().Add(e.pause)
}

func (e *engine) buildPair() error {
	near, far, err := e.namespace.AddVeth(nearPrefix, netlink.LinkAttrs{Name: farName, Index: farIndex})
	if err != nil {
		return err
	}
	err = e.namespace.Do(func() error {
		_, err := tcx.Ethtool(farName, unix.ETHTOOL_SGRO, 1)
		return errors.Join(err, netlink.LinkSetARPOff(far), e.start(far, farKey))
	})
	if err != nil {
		return err
	}
	// A veth hands packets to its peer's GRO only if it cannot send large ones itself.
	if _, err := tcx.Ethtool(near.Attrs().Name, unix.ETHTOOL_STSO, 0); err != nil {
		return err
	}
	if err := e.start(near, nearKey); err != nil {
		return err
	}
	if err := e.namespace.AwaitVeth(near, far); err != nil {
		return err
	}
	e.near = near.Attrs().Index
	e.lossy = 0
	return e.objects.Devices.Put(uint32(engineSlot), uint32(e.near))
}

// buildVXLAN makes a device for IP packets and one for frames. Routes stand in for addresses, which take time to settle.
func (e *engine) buildVXLAN() error {
	hostRoute := func(address string) *net.IPNet { return netlink.NewIPNet(net.ParseIP(address)) }
	for _, index := range []int{gpeIndex, vxlanIndex} {
		if err := addVXLAN(index); err != nil {
			return err
		}
		if err := e.start(linkAt(index), farKey); err != nil {
			return err
		}
	}
	return errors.Join(
		netlink.LinkSetUp(linkAt(loopbackIndex)),
		netlink.RouteReplace(&netlink.Route{LinkIndex: loopbackIndex, Dst: hostRoute(farAddress), Type: unix.RTN_LOCAL, Table: unix.RT_TABLE_LOCAL}),
		netlink.RouteReplace(&netlink.Route{LinkIndex: farIndex, Dst: hostRoute(nearAddress)}),
	)
}

// addVXLAN writes its own request, because the library cannot ask for VXLAN-GPE.
func addVXLAN(index int) error {
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = int32(index)
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(unix.IFLA_INFO_KIND, nl.NonZeroTerminated("vxlan"))
	data := info.AddRtAttr(unix.IFLA_INFO_DATA, nil)
	port := uint16(vxlanPort)
	if index == gpeIndex {
		data.AddRtAttr(unix.IFLA_VXLAN_GPE, nil)
		port = gpePort
	}
	data.AddRtAttr(unix.IFLA_VXLAN_PORT, nl.Uint16Attr(nl.Swap16(port)))
	data.AddRtAttr(unix.IFLA_VXLAN_COLLECT_METADATA, nl.Uint8Attr(1))
	data.AddRtAttr(unix.IFLA_VXLAN_LEARNING, nl.Uint8Attr(0))
	data.AddRtAttr(unix.IFLA_VXLAN_UDP_ZERO_CSUM6_RX, nl.Uint8Attr(1))

	request := nl.NewNetlinkRequest(unix.RTM_NEWLINK, unix.NLM_F_CREATE|unix.NLM_F_EXCL|unix.NLM_F_ACK)
	request.AddData(header)
	request.AddData(nl.NewRtAttr(unix.IFLA_GSO_MAX_SIZE, nl.Uint32Attr(trainLimit)))
	request.AddData(info)
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

func linkAt(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

// start brings up a link with one of the entry points at its ingress.
func (e *engine) start(l netlink.Link, key uint32) error {
	attached, err := e.objects.attachStub(l.Attrs().Index, ebpf.AttachTCXIngress, key, 0, store.EngineLink)
	if err != nil {
		return err
	}
	e.attached = append(e.attached, attached)
	return tcx.SetUpQuietly(l)
}

func (e *engine) dismantle() {
	_ = e.objects.HasVxlan.Set(false)
	_ = e.objects.Devices.Delete(uint32(engineSlot)) // Linux does so too, but only once the link has stopped.
	deleteLinks(e.namespace)
	e.detach()
}

func (e *engine) detach() {
	for _, attached := range e.attached {
		attached.Close()
	}
	e.near = 0
	e.attached = nil
}

func (e *engine) close() {
	if e.near != 0 && !e.objects.store.Leaving() {
		e.dismantle()
	}
	e.detach()
}
