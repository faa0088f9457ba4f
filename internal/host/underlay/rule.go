package underlay

import (
	"errors"
	"fmt"
	"math"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Numbers from linux/fib_rules.h that x/sys lacks.
const (
	sizeofFibRuleHdr = 12

	fraDSCP          = 25
	fraFlowLabel     = 26
	fraFlowLabelMask = 27
	fraSportMask     = 28
	fraDportMask     = 29
	fraDSCPMask      = 30
)

// Rules is what the host's IPv6 routing rules select by.
type Rules struct {
	// PerFlow says that one reads a field that differs within a tunnel: the traffic class, the flow label or the source port.
	PerFlow bool
	// SocketOnly names a selector that a socket's lookup honours and eBPF's does not, if a rule has one.
	SocketOnly string
	// Unknown names a selector that may be either of those, if a rule has one.
	Unknown string
}

// Rules describes the host's IPv6 routing rules.
func (v *View) Rules() (Rules, error) { return v.rules() }

func (v *View) readRules() (rules Rules, err error) {
	header := make([]byte, sizeofFibRuleHdr)
	header[0] = unix.AF_INET6
	replies, err := ask(v.conn, unix.RTM_GETRULE, netlink.Dump, header, sizeofFibRuleHdr)
	if errors.Is(err, unix.EAFNOSUPPORT) || errors.Is(err, unix.EOPNOTSUPP) {
		return rules, nil // a kernel without policy routing
	}
	for _, reply := range replies {
		rules.add(reply)
	}
	return rules, err
}

func (r *Rules) add(rule []byte) {
	if tos := rule[3]; tos != 0 {
		r.PerFlow = true
	}
	for kind, value := range attributes(rule[sizeofFibRuleHdr:]) {
		switch kind {
		case unix.FRA_PRIORITY, unix.FRA_TABLE, unix.FRA_GOTO, unix.FRA_PROTOCOL, unix.FRA_PAD: // no selectors
		case unix.FRA_SRC, unix.FRA_DST, unix.FRA_IIFNAME, unix.FRA_OIFNAME, unix.FRA_L3MDEV, unix.FRA_TUN_ID,
			unix.FRA_FWMARK, unix.FRA_FWMASK, unix.FRA_IP_PROTO, unix.FRA_DPORT_RANGE, fraDportMask:
		case unix.FRA_SPORT_RANGE, fraSportMask, fraDSCP, fraDSCPMask, fraFlowLabel, fraFlowLabelMask:
			r.PerFlow = true
		case unix.FRA_UID_RANGE:
			r.SocketOnly = "uidrange"
		case unix.FRA_SUPPRESS_PREFIXLEN, unix.FRA_SUPPRESS_IFGROUP:
			if word(value, 0) != math.MaxUint32 { // not set
				r.SocketOnly = "suppress_prefixlength or suppress_ifgroup"
			}
		default:
			r.Unknown = fmt.Sprintf("the netlink attribute %d", kind)
		}
	}
}
