package underlay

import (
	"errors"
	"net/netip"
	"testing"
	"time"
)

func TestNameKeepsItsAddressUntilItHasFailedForAWhile(t *testing.T) {
	one, two := netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
	name, start := NewName("peer.example", nil), time.Now()
	if _, err := name.Addr(); err == nil {
		t.Fatal("an address before any lookup")
	}
	for _, step := range []struct {
		at    time.Duration
		found []netip.Addr
		err   error
		want  netip.Addr
	}{
		{0, []netip.Addr{one, two}, nil, one},
		{time.Second, []netip.Addr{one, two}, nil, one},
		{2 * time.Second, nil, errors.New("no answer"), one},
		{failoverAfter, []netip.Addr{one, two}, nil, two},
		{failoverAfter + time.Second, []netip.Addr{one}, nil, one},
	} {
		name.record(start.Add(step.at), step.found, step.err)
		if got, err := name.Addr(); got != step.want || err != nil {
			t.Errorf("after %v: %v, %v; want %v", step.at, got, err, step.want)
		}
	}
}
