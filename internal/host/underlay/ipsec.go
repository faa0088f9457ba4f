package underlay

import (
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl" // for the layout of XFRM messages
	"golang.org/x/sys/unix"
)

const (
	xfrmGroups = 1<<(nl.XFRMNLGRP_POLICY-1) | 1<<(nl.XFRMNLGRP_EXPIRE-1)
	xfrmIn     = 0
	xfrmOut    = 1
	xfrmAllow  = 0

	// XFRM_MSG_GETDEFAULT asks what happens to packets that match no policy, and also announces a change of that.
	xfrmGetDefault = 0x28
	// Its message has a byte for each of in, forward and out.
	xfrmDefaultLen   = 3
	xfrmDefaultIn    = 0
	xfrmDefaultOut   = 2
	xfrmDefaultBlock = 1
)

// ipsecTable is the host's IPv6 IPsec policies at one version of their feed. It is read on first use.
type ipsecTable struct {
	version uint64
	read    func() ([]policy, error)
}

// policy is the selector of an IPv6 policy.
type policy struct {
	// catchesUDP says that the policy transforms or blocks UDP to or from this host's sockets.
	catchesUDP, inbound bool
	source, destination netip.Prefix
	port, portMask      uint16
}

// IPsecInUse reports whether the host has any IPv6 IPsec policy, and errs towards yes.
// It is never out of date. While nothing changes it costs one system call, and takes no lock.
func (w *Watcher) IPsecInUse() bool {
	table := w.currentIPsec()
	policies, err := table.read()
	if err != nil && w.xfrmErr == nil {
		w.ipsec.CompareAndSwap(table, nil) // the next caller tries again
	}
	return err != nil || len(policies) > 0
}

// IPsecCovers reports whether a policy, or the default for want of one, may transform or block a flow, in either direction.
// It errs towards yes: it ignores priorities, marks and source ports.
func (v *View) IPsecCovers(f Flow) (bool, error) {
	policies, err := v.ipsec.read()
	return slices.ContainsFunc(policies, func(p policy) bool {
		from := f.Local
		to := f.Remote
		toPort := f.Port
		if p.inbound {
			from, to = to, from
			toPort = f.SourcePort
		}
		addressesMatch := p.source.Contains(from) && p.destination.Contains(to)
		portMatches := (p.port^toPort)&p.portMask == 0
		return p.catchesUDP && addressesMatch && portMatches
	}), err
}

// IPsecCoversPort is IPsecCovers for all flows between a port of this host and the same port at some prefixes.
func (v *View) IPsecCoversPort(port uint16, remotes []netip.Prefix) (bool, error) {
	policies, err := v.ipsec.read()
	return slices.ContainsFunc(policies, func(p policy) bool {
		remote := p.destination
		if p.inbound {
			remote = p.source
		}
		portMatches := (p.port^port)&p.portMask == 0
		return p.catchesUDP && portMatches && slices.ContainsFunc(remotes, remote.Overlaps)
	}), err
}

func (w *Watcher) currentIPsec() *ipsecTable {
	version := w.xfrm.version()
	table := w.ipsec.Load()
	if table == nil || table.version != version {
		table = &ipsecTable{version, sync.OnceValues(w.readPolicies)}
		w.ipsec.Store(table)
	}
	return table
}

func (w *Watcher) readPolicies() ([]policy, error) {
	switch {
	case errors.Is(w.xfrmErr, unix.EPROTONOSUPPORT):
		return nil, nil // a kernel without IPsec
	case w.xfrmErr != nil:
		return nil, w.xfrmErr
	}
	replies, err := ask(w.xfrm.conn, nl.XFRM_MSG_GETPOLICY, netlink.Dump, nil, nl.SizeofXfrmUserpolicyInfo)
	var policies []policy
	for _, reply := range replies {
		info := nl.DeserializeXfrmUserpolicyInfo(reply)
		extras := reply[nl.SizeofXfrmUserpolicyInfo:]
		selector := &info.Sel
		if selector.Family != unix.AF_INET6 {
			continue
		}
		p := policy{
			inbound:     info.Dir == xfrmIn,
			source:      netip.PrefixFrom(netip.AddrFrom16(selector.Saddr), int(selector.PrefixlenS)),
			destination: netip.PrefixFrom(netip.AddrFrom16(selector.Daddr), int(selector.PrefixlenD)),
			port:        nl.Swap16(selector.Dport),
			portMask:    nl.Swap16(selector.DportMask),
		}
		switch {
		case info.Dir != xfrmIn && info.Dir != xfrmOut: // for forwarding, or for one socket
		case selector.Proto != 0 && selector.Proto != unix.IPPROTO_UDP: // for another protocol
		case info.Action == xfrmAllow && attribute(extras, nl.XFRMA_TMPL) == nil: // a bypass
		case word(attribute(extras, nl.XFRMA_IF_ID), 0) != 0: // only for routes through an XFRM link
		default:
			p.catchesUDP = true
		}
		policies = append(policies, p)
	}
	blocks, defaultErr := w.blocksByDefault()
	if blocks {
		everywhere := netip.PrefixFrom(netip.IPv6Unspecified(), 0)
		policies = append(policies, policy{catchesUDP: true, source: everywhere, destination: everywhere})
	}
	return policies, errors.Join(err, defaultErr)
}

// blocksByDefault reports whether the host refuses to send, or to receive, what matches no policy.
func (w *Watcher) blocksByDefault() (bool, error) {
	replies, err := ask(w.xfrm.conn, xfrmGetDefault, 0, make([]byte, xfrmDefaultLen), xfrmDefaultLen)
	switch {
	case errors.Is(err, unix.EINVAL):
		return false, nil // Linux has had defaults since 5.15.
	case err != nil:
		return false, err
	}
	return replies[0][xfrmDefaultIn] == xfrmDefaultBlock || replies[0][xfrmDefaultOut] == xfrmDefaultBlock, nil
}

// xfrmChange classifies an XFRM announcement. One that was lost may have been a new policy.
func xfrmChange(message uint16) Change {
	switch message {
	case nl.XFRM_MSG_NEWPOLICY, nl.XFRM_MSG_UPDPOLICY, xfrmGetDefault, lostMessage:
		return NewIPsecPolicy
	}
	return Other
}
