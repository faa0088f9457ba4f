package pathprobe_test

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/udptund/udptund/pathprobe"
)

// A path silently drops whatever is over 1437 bytes.
func Example() {
	start := time.Now()
	d := pathprobe.New(pathprobe.Config{LinkMTU: 9000}, start)

	for now := start; now.Sub(start) < 5*time.Second; now = d.Next() {
		for probe, ok := d.Poll(now); ok; probe, ok = d.Poll(now) {
			if probe.Size <= 1437 {
				d.Answered(now, probe.Nonce)
			}
		}
	}
	fmt.Println(d.MTU())
	// Output: 1437
}

func ExamplePath_Validate() {
	path := pathprobe.Path{
		Local:   netip.MustParseAddrPort("[2001:db8:a::1]:6081"),
		Remote:  netip.MustParseAddrPort("[2001:db8:b::1]:6081"),
		HasVNI:  func(vni uint32) bool { return vni == 1 },
		LinkMTU: 1500,
	}
	geneveWithVNI7 := []byte{0, 0, 0x86, 0xDD, 0, 0, 7, 0}
	fmt.Println(path.Validate(pathprobe.Report{
		TooBig: true, MTU: 1400, Source: path.Local, Destination: path.Remote, Quote: geneveWithVNI7,
	}))
	// Output: wrong_vni false
}
