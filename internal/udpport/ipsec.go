package udpport

import (
	"errors"
	"sync"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// ipsecWatch knows whether the host has IPv6 IPsec policies. The zero value is ready, and costs
// nothing until asked.
//
// The kernel queues the news of a policy before the call that adds it returns. Looking for news
// at each question therefore leaves no time in which the answer is out of date.
type ipsecWatch struct {
	mu sync.Mutex
	// tried is set once subscribe has run. It left either feed or err.
	tried bool
	feed  int
	err   error
	// present holds while current does.
	current, present bool
}

// inUse errs towards yes.
func (w *ipsecWatch) inUse() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.tried {
		w.tried, w.err = true, w.subscribe()
	}
	if w.err != nil {
		return !errors.Is(w.err, unix.EPROTONOSUPPORT)
	}
	if w.heardNews() || !w.current {
		policies, err := netlink.XfrmPolicyList(netlink.FAMILY_V6)
		w.current, w.present = err == nil, err != nil || len(policies) > 0
	}
	return w.present
}

func (w *ipsecWatch) subscribe() (err error) {
	if w.feed, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_XFRM); err != nil {
		return err
	}
	const groups = 1<<(nl.XFRMNLGRP_POLICY-1) | 1<<(nl.XFRMNLGRP_EXPIRE-1)
	if err = unix.Bind(w.feed, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		_ = unix.Close(w.feed)
	}
	return err
}

// heardNews empties the feed. ENOBUFS stands for news that did not fit.
func (w *ipsecWatch) heardNews() (heard bool) {
	var discarded [1]byte
	for {
		if _, err := unix.Read(w.feed, discarded[:]); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return heard
		}
		heard = true
	}
}

func (w *ipsecWatch) close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.tried && w.err == nil {
		_ = unix.Close(w.feed)
	}
	w.tried, w.err = true, errClosed
}
