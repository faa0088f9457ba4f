package middlebox

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/google/nftables"
)

// maxRanges keeps the list within one netlink attribute, whose length has 16 bits.
const maxRanges = 1024

// PortRange is an inclusive range of UDP ports.
type PortRange struct {
	First uint16 `json:"first"`
	Last  uint16 `json:"last"`
}

func (r PortRange) String() string {
	if r.First == r.Last {
		return strconv.Itoa(int(r.First))
	}
	return fmt.Sprintf("%d-%d", r.First, r.Last)
}

// merge sorts the ranges and joins those that overlap or touch, which nftables would refuse.
func merge(ports []PortRange) ([]PortRange, error) {
	var merged []PortRange
	byFirst := func(a, b PortRange) int { return cmp.Compare(a.First, b.First) }
	for _, r := range slices.SortedFunc(slices.Values(ports), byFirst) {
		switch last := len(merged) - 1; {
		case r.First == 0 || r.Last < r.First:
			return nil, fmt.Errorf("%v is not a port range; ports run from 1 to 65535, and a range from low to high", r)
		case last >= 0 && r.First-1 <= merged[last].Last:
			merged[last].Last = max(merged[last].Last, r.Last)
		default:
			merged = append(merged, r)
		}
	}
	if len(merged) > maxRanges {
		return nil, fmt.Errorf("the list has %d separate ranges; join them into at most %d", len(merged), maxRanges)
	}
	return merged, nil
}

// toElements gives each range as nftables holds it: its first port, then the port after
// its last. A range that reaches 65535 has no end.
func toElements(ports []PortRange) []nftables.SetElement {
	var elements []nftables.SetElement
	for _, r := range ports {
		elements = append(elements, nftables.SetElement{Key: binary.BigEndian.AppendUint16(nil, r.First)})
		if r.Last < math.MaxUint16 {
			elements = append(elements, nftables.SetElement{Key: binary.BigEndian.AppendUint16(nil, r.Last+1), IntervalEnd: true})
		}
	}
	return elements
}

func fromElements(elements []nftables.SetElement) []PortRange {
	slices.SortFunc(elements, func(a, b nftables.SetElement) int {
		// The nft tool leaves touching ranges apart: one ends where the next starts.
		if order := bytes.Compare(a.Key, b.Key); order != 0 || a.IntervalEnd == b.IntervalEnd {
			return order
		}
		if a.IntervalEnd {
			return -1
		}
		return 1
	})
	ports := []PortRange{}
	for _, e := range elements {
		switch {
		case len(e.Key) != 2:
		case !e.IntervalEnd:
			ports = append(ports, PortRange{First: binary.BigEndian.Uint16(e.Key), Last: math.MaxUint16})
		case len(ports) > 0:
			ports[len(ports)-1].Last = binary.BigEndian.Uint16(e.Key) - 1
		}
	}
	return ports
}
