package pathprobe_test

import (
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/udptund/udptund/pathprobe"
)

const ourVNI = 0x010203

var (
	geneveHeader = []byte{0, 0, 0x86, 0xDD, 1, 2, 3, 0}
	vxlanHeader  = []byte{8, 0, 0, 0, 1, 2, 3, 0}
)

func truePair() (pathprobe.Path, pathprobe.Report) {
	path := pathprobe.Path{
		Local:           netip.MustParseAddrPort("[fe80::a%eth0]:6081"),
		Remote:          netip.MustParseAddrPort("[fe80::b%eth0]:6081"),
		FirstSourcePort: 50000, LastSourcePort: 50007,
		HasVNI:  func(vni uint32) bool { return vni == ourVNI },
		LinkMTU: 1500,
	}
	return path, pathprobe.Report{TooBig: true, MTU: 1400, Source: path.Local, Destination: path.Remote, Quote: geneveHeader}
}

func TestValidate(t *testing.T) {
	type edit func(*pathprobe.Path, *pathprobe.Report)
	from := func(s string) edit {
		return func(_ *pathprobe.Path, r *pathprobe.Report) { r.Source = netip.MustParseAddrPort(s) }
	}
	to := func(s string) edit {
		return func(_ *pathprobe.Path, r *pathprobe.Report) { r.Destination = netip.MustParseAddrPort(s) }
	}
	quoting := func(quote ...byte) edit { return func(_ *pathprobe.Path, r *pathprobe.Report) { r.Quote = quote } }
	claiming := func(mtu int) edit { return func(_ *pathprobe.Path, r *pathprobe.Report) { r.MTU = mtu } }

	for _, c := range []struct {
		name string
		edit edit
		want pathprobe.Rejection
	}{
		{"no zone", from("[fe80::a]:6081"), ""},
		{"last source port", from("[fe80::a]:50007"), ""},
		{"control message with options", quoting(3, 0xC0, 0x88, 0xB5, 1, 2, 3, 0), ""},
		{"least MTU", claiming(1280), ""},
		{"unreachable", func(_ *pathprobe.Path, r *pathprobe.Report) { r.TooBig, r.MTU = false, 0 }, ""},
		{"VXLAN", func(p *pathprobe.Path, r *pathprobe.Report) { p.VXLAN, r.Quote = true, vxlanHeader }, ""},
		{"other source", from("[fe80::c]:6081"), pathprobe.WrongAddress},
		{"other destination", to("[fe80::c]:6081"), pathprobe.WrongAddress},
		{"past the source ports", from("[fe80::a]:50008"), pathprobe.WrongPort},
		{"source port 0", from("[fe80::a]:0"), pathprobe.WrongPort},
		{"other destination port", to("[fe80::b]:50000"), pathprobe.WrongPort},
		{"no quote", quoting(), pathprobe.ShortQuote},
		{"half a header", quoting(geneveHeader[:7]...), pathprobe.ShortQuote},
		{"Geneve version 1", quoting(0x40, 0, 0x86, 0xDD, 1, 2, 3, 0), pathprobe.WrongHeader},
		{"reserved bit", quoting(0, 1, 0x86, 0xDD, 1, 2, 3, 0), pathprobe.WrongHeader},
		{"VXLAN on a Geneve path", quoting(vxlanHeader...), pathprobe.WrongHeader},
		{"Geneve on a VXLAN path", func(p *pathprobe.Path, _ *pathprobe.Report) { p.VXLAN = true }, pathprobe.WrongHeader},
		{"other VNI", quoting(0, 0, 0x86, 0xDD, 1, 2, 4, 0), pathprobe.WrongVNI},
		{"no VNI at all", func(p *pathprobe.Path, _ *pathprobe.Report) { p.HasVNI = nil }, pathprobe.WrongVNI},
		{"under the least MTU", claiming(1279), pathprobe.MTUTooSmall},
		{"the link's MTU", claiming(1500), pathprobe.MTUTooLarge},
	} {
		path, report := truePair()
		c.edit(&path, &report)
		if why, ok := path.Validate(report); why != c.want || ok != (c.want == "") {
			t.Errorf("%s: got %q, %v; want %q", c.name, why, ok, c.want)
		}
	}
}

// FuzzValidate has an independent decoder read the VNI of every quote that is accepted.
func FuzzValidate(f *testing.F) {
	f.Add(geneveHeader, false, 1400)
	f.Add(vxlanHeader, true, 1280)
	f.Add([]byte{2, 0x40, 0x65, 0x58, 1, 2, 3, 0, 0xFF}, false, 1499)
	f.Add([]byte{}, false, -1)
	f.Fuzz(func(t *testing.T, quote []byte, vxlan bool, mtu int) {
		path, report := truePair()
		path.VXLAN, report.Quote, report.MTU = vxlan, quote, mtu
		why, ok := path.Validate(report)
		if ok != (why == "") {
			t.Fatalf("got %q, %v", why, ok)
		}
		if !ok {
			return
		}
		// The VNI stands in the same place in both headers.
		var header layers.VXLAN
		if err := header.DecodeFromBytes(quote, gopacket.NilDecodeFeedback); err != nil || header.VNI != ourVNI {
			t.Fatalf("accepted % x: VNI %#x, %v", quote, header.VNI, err)
		}
		if mtu < pathprobe.MinMTU || mtu >= path.LinkMTU {
			t.Fatalf("accepted an MTU of %d", mtu)
		}
	})
}
