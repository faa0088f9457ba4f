package tunnel

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

func TestDeviceMTUAllowsForTheLargestOptions(t *testing.T) {
	for name, c := range map[string]struct {
		edit          func(*Spec)
		pathMTU, want int
	}{
		"TUN":               {func(*Spec) {}, 1500, 1444},
		"TUN with all CRCs": {func(s *Spec) { s.CRCAll = true }, 1500, 1436},
		"TUN with a key":    {func(s *Spec) { s.Keys = []Key{NewKey("k")} }, 1500, 1432},
		"TAP":               {func(s *Spec) { s.Mode = ModeTAP }, 1500, 1422},
		"standard TAP":      {func(s *Spec) { s.Mode, s.Peer = ModeTAP, PeerStandard }, 1500, 1430},
		"bridged":           {func(s *Spec) { s.Mode, s.Bridge = ModeTAP, "br0" }, 1500, 1500},
		"bridged jumbo":     {func(s *Spec) { s.Mode, s.Bridge = ModeTAP, "br0" }, 9000, 8922},
		"the narrowest":     {func(*Spec) {}, 1280, 1280},
		"fixed":             {func(s *Spec) { s.MTU = 1400 }, 9000, 1400},
	} {
		spec := NewSpec("tun0", "2001:db8::1")
		c.edit(&spec)
		if got := peerConfig(&Config{}, &spec, kernelPath{}, "").DeviceMTU(c.pathMTU); got != c.want {
			t.Errorf("%s: MTU %d, want %d", name, got, c.want)
		}
	}
}

func TestAKeyIsNeverPrinted(t *testing.T) {
	spec := NewSpec("tun0", "2001:db8::1")
	spec.Keys = []Key{NewKey("open sesame")}
	encoded, err := json.Marshal(spec)
	if text := fmt.Sprintf("%v %+v %#v %s", spec, spec, spec, encoded); err != nil || strings.Contains(text, "sesame") {
		t.Errorf("%s, %v", text, err)
	}
}
