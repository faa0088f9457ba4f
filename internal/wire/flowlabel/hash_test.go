package flowlabel_test

import (
	"encoding/binary"
	"math"
	"math/bits"
	"testing"

	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/packet"
)

const flows, buckets = 1 << 16, 256

// A uniform hash exceeds this chi-squared value, at 255 degrees of freedom, once in 100,000 trials.
const critical = 363

var key, otherKey = flowlabel.Key{1, 2, 3}, flowlabel.Key{1, 2, 4}

// sequential returns the nth of a run of TCP flows that differ in the 16 bits at offset.
func sequential(offset, n int) packet.Tuple {
	t := packet.Tuple{0: 0xfd, 15: 1, 16: 0xfd, 31: 2, 32: 0x80, 35: 80, 36: packet.TCP, 37: 6}
	binary.BigEndian.PutUint16(t[offset:], uint16(n))
	return t
}

func chiSquared(bucket func(n int) uint32) float64 {
	var counts [buckets]float64
	for n := range flows {
		counts[bucket(n)%buckets]++
	}
	var sum float64
	for _, count := range counts {
		excess := count - flows/buckets
		sum += excess * excess / (flows / buckets)
	}
	return sum
}

// appendixA is the example hash of RFC 6437.
func appendixA(t packet.Tuple) uint32 {
	be := binary.BigEndian
	sum := be.Uint64(t[0:]) + be.Uint64(t[8:]) + be.Uint64(t[16:]) + be.Uint64(t[24:]) + uint64(t[36])
	var out uint32
	for produced := 0; sum != 0 && produced < 16; sum >>= 2 {
		if pair := sum & 3; pair == 1 || pair == 2 {
			out = out<<1 | uint32(pair>>1)
			produced++
		}
	}
	out += uint32(be.Uint16(t[32:])) + uint32(be.Uint16(t[34:]))
	return max(out<<4&packet.LabelMask, 1)
}

func TestLabelsAreUniformOnSequentialFlows(t *testing.T) {
	for name, offset := range map[string]int{"source ports": 32, "destination ports": 34, "source addresses": 14, "destination addresses": 30} {
		for _, shift := range []int{0, 6, 12} {
			ours := chiSquared(func(n int) uint32 { tuple := sequential(offset, n); return key.Hash(&tuple) >> shift })
			example := chiSquared(func(n int) uint32 { return appendixA(sequential(offset, n)) >> shift })
			t.Logf("%-21s bits %2d-%2d: chi-squared %4.0f, RFC 6437 Appendix A %8.0f", name, shift, shift+7, ours, example)
			if ours > critical {
				t.Errorf("%s, bits from %d: chi-squared %.0f", name, shift, ours)
			}
		}
	}
}

func TestTwoKeysGiveUnrelatedLabels(t *testing.T) {
	differing := 0
	spread := chiSquared(func(n int) uint32 {
		tuple := sequential(32, n)
		difference := (key.Hash(&tuple) ^ otherKey.Hash(&tuple)) & packet.LabelMask
		differing += bits.OnesCount32(difference)
		return difference
	})
	if mean := float64(differing) / flows; spread > critical || math.Abs(mean-10) > 0.05 {
		t.Errorf("chi-squared %.0f; %.2f of 20 bits differ", spread, mean)
	}
	if first, second := flowlabel.NewKey(), flowlabel.NewKey(); first == second {
		t.Error("two new keys are the same")
	}
}

func TestLabelIsNeverZero(t *testing.T) {
	ones := 0
	for n := range 1 << 22 {
		tuple := sequential(32, n)
		tuple[34] = byte(n >> 16)
		switch key.Hash(&tuple) & packet.LabelMask {
		case 0:
			t.Fatalf("flow %d has label zero", n)
		case 1:
			ones++
		}
	}
	if ones == 0 {
		t.Error("too few flows to meet the case")
	}
}

func TestModes(t *testing.T) {
	label := func(p flowlabel.Policy, port int, inner uint32) uint32 {
		return p.Apply(p.Hash(&key, sequential(32, port)), inner) & packet.LabelMask
	}
	flow, addresses, inherit := flowlabel.Policy{}, flowlabel.Policy{Mode: flowlabel.Addresses}, flowlabel.Policy{Mode: flowlabel.Inherit}
	for claim, holds := range map[string]bool{
		"flow follows ports":             label(flow, 1, 0) != label(flow, 2, 0),
		"flow ignores the inner label":   label(flow, 1, 0) == label(flow, 1, 77),
		"addresses ignores ports":        label(addresses, 1, 0) == label(addresses, 2, 0),
		"inherit takes the inner label":  label(inherit, 1, 77) == 77,
		"inherit falls back on the hash": label(inherit, 1, 0) == label(flow, 1, 0),
		"fixed may be zero":              label(flowlabel.Policy{Mode: flowlabel.Fixed}, 1, 77) == 0,
	} {
		if !holds {
			t.Errorf("not true: %s", claim)
		}
	}
}
