package integrity_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/udptund/udptund/integrity"
)

const macs = "\x02\x00\x00\x00\x00\x02\x02\x00\x00\x00\x00\x01"

func Example() {
	header := []byte{0x02, 0x40, 0x65, 0x58, 0, 0, 1, 0}
	arp := []byte(macs + "\x08\x06 who has")
	crc := integrity.Sum(header, arp)
	fmt.Println(integrity.Needed(arp), integrity.Valid(crc, header, arp))

	arp[20] ^= 1
	fmt.Println(integrity.Valid(crc, header, arp))
	// Output:
	// true true
	// false
}

func TestOnlyIPGoesWithoutCRC(t *testing.T) {
	ipv4, ipv6 := "\x08\x00\x45"+strings.Repeat("\x00", 19), "\x86\xdd\x60"+strings.Repeat("\x00", 39)
	for frame, want := range map[string]bool{
		ipv4:                      false,
		ipv6:                      false,
		"\x81\x00\x00\x07" + ipv4: false,
		"\x88\xa8\x00\x07\x81\x00\x00\x07" + ipv6: false,
		"\x81\x00\x00\x07\x08\x06arp":             true,
		"\x88\x47" + ipv4[2:]:                     true,
		"\x08\x00" + ipv6[2:]:                     true,
		ipv4[:10]:                                 true,
		"":                                        true,
	} {
		if got := integrity.Needed([]byte(macs + frame)); got != want {
			t.Errorf("Needed(%x) = %v", frame, got)
		}
	}
}

func TestSumIsCRC32CAcrossParts(t *testing.T) {
	if got := integrity.Sum([]byte("123"), []byte("45"), nil, []byte("6789")); got != 0xe3069283 {
		t.Errorf("check value %#x", got)
	}
}
