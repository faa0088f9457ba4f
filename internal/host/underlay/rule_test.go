package underlay

import (
	"testing"

	"github.com/mdlayher/netlink"
)

func TestSelectorOfALaterKernelIsUnknown(t *testing.T) {
	selector, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: 99, Data: []byte{1}}})
	if err != nil {
		t.Fatal(err)
	}
	var rules Rules
	if rules.add(append(make([]byte, sizeofFibRuleHdr), selector...)); rules.Unknown != "the netlink attribute 99" {
		t.Errorf("%+v", rules)
	}
}
