package lab_test

import (
	"bytes"
	"io"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
)

func TestRunCleansUpAndReturnsTheFirstFailure(t *testing.T) {
	var steps []string
	err := lab.Run(io.Discard, func(t lab.T) {
		t.Cleanup(func() { steps = append(steps, "outer") })
		t.Cleanup(func() { steps = append(steps, "inner"); t.Fatalf("second") })
		lab.Wait(t, 0, "nothing", func() bool { return false })
		steps = append(steps, "carried on")
	})
	if err == nil || !strings.Contains(err.Error(), "in vain") || !slices.Equal(steps, []string{"inner", "outer"}) {
		t.Errorf("got %v after %v", err, steps)
	}
}

func TestPacketSurvivesEncoding(t *testing.T) {
	for _, addr := range []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")} {
		sent := lab.Packet{Src: addr, Dst: addr.Next(), TrafficClass: 0xB9, SrcPort: 1, DstPort: 2, Payload: []byte("odd")}
		got, ok := lab.Decode(sent.Bytes())
		if !ok || got.Zero || got.TrafficClass != 0xB9 || !bytes.Equal(got.Bytes(), sent.Bytes()) {
			t.Errorf("sent %+v, got %+v", sent, got)
		}
	}
}

func FuzzDecode(f *testing.F) {
	v4 := netip.MustParseAddr("192.0.2.1")
	v6 := netip.MustParseAddr("2001:db8::1")
	inner := lab.Packet{Src: v4, Dst: v4}.Bytes()
	f.Add(lab.Packet{Src: v6, Dst: v6, DstPort: lab.Port, Payload: lab.Geneve(1, lab.TypeIPv4, inner)}.Bytes())
	f.Fuzz(func(t *testing.T, raw []byte) {
		outer, _ := lab.Decode(raw)
		if inner, ok := outer.Inner(); ok && !bytes.HasSuffix(raw, inner.Payload) {
			t.Errorf("the inner payload %x is not part of %x", inner.Payload, raw)
		}
	})
}

func TestRaceReportFailsTheLab(t *testing.T) {
	err := lab.Run(io.Discard, func(t lab.T) {
		report := exec.Command("printf", "WARNING: DATA RACE\nWrite at 0x1\n==================\n")
		lab.NewHost(t, "a").Spawn(report).WaitOutput("=")
	})
	if err == nil || !strings.Contains(err.Error(), "has a data race:\nWrite at 0x1") {
		t.Errorf("got %v", err)
	}
}
