package underlay

import (
	"errors"
	"fmt"
	"math"
	"slices"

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
func (v *View) Rules() (Rules, error) {
	rules, err := v.rules()
	return rules.Rules, err
}

// maxMarks bounds the route lookups on a host with very many rules.
const maxMarks = 16

// ruleSet is all that is known of the rules.
type ruleSet struct {
	Rules
	// marks are the firewall marks that they select.
	marks []uint32
}

func (s *ruleSet) addMark(rule []byte) {
	mark := word(attribute(rule[sizeofFibRuleHdr:], unix.FRA_FWMARK), 0)
	inverted := word(rule, 2)&unix.FIB_RULE_INVERT != 0
	if mark != 0 && !inverted && len(s.marks) < maxMarks && !slices.Contains(s.marks, mark) {
		s.marks = append(s.marks, mark)
	}
}

// Diversion is a firewall mark that would send a path's packets by another link. Whether the firewall sets it is not known.
type Diversion struct {
	// Mark is 0 if there is no such mark.
	Mark uint32
	Link string
}

// diversion looks for one of a Route from a given address. A mark of our own, or a bound link, is the cure for it.
func (v *View) diversion(q Query, r Route) Diversion {
	if !q.Local.IsValid() || q.Mark != 0 || r.Bound != 0 || r.Scope != 0 {
		return Diversion{}
	}
	rules, _ := v.rules()
	for _, mark := range rules.marks {
		q.Mark = mark
		if link, routed := v.outgoing(q, r); routed && link.Index != r.Link {
			return Diversion{Mark: mark, Link: link.Name}
		}
	}
	return Diversion{}
}

func (v *View) readRules() (rules ruleSet, err error) {
	header := make([]byte, sizeofFibRuleHdr)
	header[0] = unix.AF_INET6
	replies, err := ask(v.conn, unix.RTM_GETRULE, netlink.Dump, header, sizeofFibRuleHdr)
	if errors.Is(err, unix.EAFNOSUPPORT) || errors.Is(err, unix.EOPNOTSUPP) {
		return rules, nil // a kernel without policy routing
	}
	for _, reply := range replies {
		rules.add(reply)
		rules.addMark(reply)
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
