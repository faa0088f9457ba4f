package underlay

import (
	"errors"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// From linux/packet_diag.h.
const (
	sizeofPacketDiagReq = 20
	sizeofPacketDiagMsg = 16
	packetShowInfo      = 1
	packetShowRing      = 4
	packetDiagInfo      = 0
	packetDiagRxRing    = 2
)

// moduleRetry is long because each question that finds no af_packet_diag module has Linux run modprobe.
const moduleRetry = 10 * time.Minute

// AnyLink stands for all links.
const AnyLink = 0

// Captures returns the links on which packets are being captured. Nothing announces a change, so it must be polled, by one goroutine.
//
// A capture is a packet socket for all protocols that has a ring, as libpcap makes. DHCP
// and LLDP daemons listen to all protocols too, but read their few packets without one.
func (w *Watcher) Captures() (map[int]bool, error) {
	if w.socketsErr != nil {
		return nil, w.socketsErr
	}
	if time.Now().Before(w.noCapturesUntil) {
		return nil, unix.ENOENT
	}
	request := make([]byte, sizeofPacketDiagReq)
	request[0] = unix.AF_PACKET
	native.PutUint32(request[8:], packetShowInfo|packetShowRing)
	replies, err := ask(w.sockets, unix.SOCK_DIAG_BY_FAMILY, netlink.Dump, request, sizeofPacketDiagMsg)
	if errors.Is(err, unix.ENOENT) {
		w.noCapturesUntil = time.Now().Add(moduleRetry)
	}
	links := map[int]bool{}
	for _, reply := range replies {
		details := reply[sizeofPacketDiagMsg:]
		if native.Uint16(reply[2:]) == unix.ETH_P_ALL && attribute(details, packetDiagRxRing) != nil {
			links[int(word(attribute(details, packetDiagInfo), 0))] = true
		}
	}
	return links, err
}
