package lab

import (
	"path"
	"runtime"
	"slices"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// LinkKind says which offloads a link has.
type LinkKind int

const (
	// Veth is a link as created. Packets of up to 64 KiB cross it whole, with checksums unfinished.
	Veth LinkKind = iota
	// NoOffloads is a link that every packet crosses at its true size, with its checksums filled in.
	// Faults that depend on a packet's size or that damage it need this kind.
	NoOffloads
	// Wire is closest to a real NIC: packets cross at MTU size, and the end hosts coalesce them.
	Wire
)

func (k LinkKind) String() string {
	return [...]string{Veth: "veth", NoOffloads: "no-offloads", Wire: "wire"}[k]
}

// uplinkIndex differs from the index of the far end. If the two are equal, Linux announces a lost carrier
// in a batch that runs once a second for the whole machine, so other labs would delay the news.
const uplinkIndex = 100

// Connect joins two hosts with a veth pair, and returns when it can carry packets.
func Connect(a Node, aLink string, b Node, bLink string, kind LinkKind) {
	near := a.host()
	far := b.host()
	near.t.Helper()
	attrs := netlink.NewLinkAttrs()
	attrs.Name = aLink
	if aLink == Uplink {
		attrs.Index = uplinkIndex
	}
	veth := netlink.NewVeth(attrs)
	veth.PeerName = bLink
	veth.PeerNamespace = netlink.NsFd(far.namespace)
	near.AddLink(veth)
	far.SetUp(bLink)
	near.prepareLink(aLink, kind)
	far.prepareLink(bLink, kind)
}

func (h *Host) prepareLink(link string, kind LinkKind) {
	h.t.Helper()
	switch kind {
	case Veth:
	case NoOffloads:
		h.SetFeatures(link, false, "tx-checksum-*", "tx-*-segmentation", "tx-gso-list", "rx-checksum", "rx-gro")
	case Wire:
		h.SetFeatures(link, false, "tx-tcp*-segmentation", "tx-generic-segmentation", "tx-udp*-segmentation")
	}
	Wait(h.t, Patience, "the carrier of "+link, func() bool { return h.Link(link).Attrs().OperState == netlink.OperUp })
}

// The layouts of linux/ethtool.h, with room for more features than any kernel has.
const (
	maxFeatures  = 256
	featureNames = 4 // ETH_SS_FEATURES
)

type ethtoolStrings struct {
	command, set, count uint32
	names               [maxFeatures][32]byte
}

type ethtoolFeatures struct {
	command, count uint32
	blocks         [maxFeatures / 32]struct{ valid, requested uint32 }
}

// SetFeatures turns on or off the offloads whose kernel names match a pattern.
// "tx-checksum-*" is what `ethtool -K LINK tx` changes.
func (h *Host) SetFeatures(link string, on bool, patterns ...string) {
	h.t.Helper()
	known := &ethtoolStrings{command: unix.ETHTOOL_GSTRINGS, set: featureNames}
	h.must("list the features of "+link, ethtool(h, link, known))

	change := &ethtoolFeatures{command: unix.ETHTOOL_SFEATURES, count: (known.count + 31) / 32}
	for _, pattern := range patterns {
		if !slices.ContainsFunc(known.names[:known.count], func(name [32]byte) bool { return matches(pattern, name) }) {
			h.t.Fatalf("%s: no feature of %s matches %q", h.Name, link, pattern)
		}
		for i, name := range known.names[:known.count] {
			if block := &change.blocks[i/32]; matches(pattern, name) {
				block.valid |= 1 << (i % 32)
				if on {
					block.requested = block.valid
				}
			}
		}
	}
	h.must("set the features of "+link, ethtool(h, link, change))
}

func matches(pattern string, name [32]byte) bool {
	matched, _ := path.Match(pattern, unix.ByteSliceToString(name[:]))
	return matched
}

func ethtool[Command any](h *Host, link string, command *Command) error {
	return h.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		request := struct {
			name [unix.IFNAMSIZ]byte
			data *Command
			_    [16]byte
		}{data: command}
		copy(request.name[:], link)
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
		runtime.KeepAlive(command)
		if errno != 0 {
			return errno
		}
		return nil
	})
}
