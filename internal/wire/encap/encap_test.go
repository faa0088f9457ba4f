package encap_test

import (
	"bytes"
	"errors"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/udptund/udptund/internal/wire/encap"
)

var full = encap.Header{VNI: 0xabcdef, Protocol: encap.ProtoEthernet, HasTag: true, Tag: 0x0102030405060708, HasCRC: true, CRC: 0x0a0b0c0d}

// Released daemons send these bytes, so they must never change.
func TestGeneveBytesAreFrozen(t *testing.T) {
	want := "\x05\x40\x65\x58\xab\xcd\xef\x00\xff\x36\x82\x02\x01\x02\x03\x04\x05\x06\x07\x08\xff\x36\x81\x01\x0a\x0b\x0c\x0d"
	if got := encap.Geneve.Append(nil, full); string(got) != want {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestAnIndependentDecoderAgrees(t *testing.T) {
	var geneve layers.Geneve
	if err := geneve.DecodeFromBytes(encap.Geneve.Append(nil, full), gopacket.NilDecodeFeedback); err != nil {
		t.Fatal(err)
	}
	if geneve.VNI != full.VNI || !geneve.CriticalOption || geneve.OAMPacket || len(geneve.Options) != 2 {
		t.Errorf("Geneve: %+v", geneve)
	}
	var vxlan layers.VXLAN
	if err := vxlan.DecodeFromBytes(encap.VXLAN.Append(nil, full), gopacket.NilDecodeFeedback); err != nil {
		t.Fatal(err)
	}
	if vxlan.VNI != full.VNI || !vxlan.ValidIDFlag {
		t.Errorf("VXLAN: %+v", vxlan)
	}
}

func TestReceiptRules(t *testing.T) {
	for name, c := range map[string]struct {
		format encap.Format
		bytes  string
		want   error
	}{
		"reserved bits are ignored":       {encap.Geneve, "\x00\x3f\x08\x00\x00\x00\x01\xff", nil},
		"an unknown option is skipped":    {encap.Geneve, "\x02\x00\x08\x00\x00\x00\x01\x00\x01\x02\x03\x01abcd", nil},
		"an unknown critical option":      {encap.Geneve, "\x01\x40\x08\x00\x00\x00\x01\x00\x01\x02\x83\x00", encap.ErrUnknownOption},
		"a C bit with no option":          {encap.Geneve, "\x00\x40\x08\x00\x00\x00\x01\x00", encap.ErrMalformed},
		"an option past the header's end": {encap.Geneve, "\x01\x00\x08\x00\x00\x00\x01\x00\x01\x02\x03\x01abcd", encap.ErrMalformed},
		"options past the datagram's end": {encap.Geneve, "\x03\x00\x08\x00\x00\x00\x01\x00", encap.ErrMalformed},
		"version 1":                       {encap.Geneve, "\x40\x00\x08\x00\x00\x00\x01\x00", encap.ErrMalformed},
		"a runt":                          {encap.Geneve, "\x00\x00\x08", encap.ErrMalformed},
		"VXLAN on a Geneve port":          {encap.Geneve, "\x08\x00\x00\x00\x00\x00\x01\x00", encap.ErrOtherEncap},
		"Geneve on a VXLAN port":          {encap.VXLAN, "\x00\x00\x65\x58\x00\x00\x01\x00", encap.ErrOtherEncap},
		"VXLAN's reserved bits":           {encap.VXLAN, "\xff\xff\xff\xff\x00\x00\x01\xff", nil},
		"VXLAN with no I flag":            {encap.VXLAN, "\x00\x00\x00\x00\x00\x00\x01\x00", encap.ErrMalformed},
	} {
		h, _, err := c.format.Parse([]byte(c.bytes))
		if !errors.Is(err, c.want) || err == nil && h.VNI != 1 {
			t.Errorf("%s: VNI %d, error %v, want %v", name, h.VNI, err, c.want)
		}
	}
}

func FuzzHeader(f *testing.F) {
	f.Add(append(encap.Geneve.Append(nil, full), "payload"...), false)
	f.Add(append(encap.VXLAN.Append(nil, full), "payload"...), true)
	f.Fuzz(func(t *testing.T, b []byte, vxlan bool) {
		format := encap.Geneve
		if vxlan {
			format = encap.VXLAN
		}
		h, payload, err := format.Parse(b)
		if err != nil {
			return
		}
		again, rest, err := format.Parse(append(format.Append(nil, h), payload...))
		if err != nil || again != h || !bytes.Equal(rest, payload) || !bytes.HasSuffix(b, payload) {
			t.Fatalf("%+v came back as %+v, %v", h, again, err)
		}
	})
}
