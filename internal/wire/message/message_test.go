package message_test

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"

	"github.com/udptund/udptund/integrity"
	"github.com/udptund/udptund/internal/wire/message"
)

var (
	a, b   = netip.MustParseAddr("2001:db8:a::1"), netip.MustParseAddr("2001:db8:b::1")
	answer = message.Message{
		Kind: message.Answer, Flags: message.AcceptsZero | message.ArrivedZero, VNI: 7, Nonce: 0x1122334455667788,
		Seen: message.Seen{Label: 0xabcde, TrafficClass: 0xb9, Damaged: 1, Intact: 2}, Sequence: 99,
	}
)

func keys(local, remote netip.Addr, secrets ...string) *message.Keys {
	var raw [][]byte
	for _, secret := range secrets {
		raw = append(raw, []byte(secret))
	}
	return message.NewKeys(raw, local, remote, 6081)
}

func reseal(datagram []byte) []byte {
	if len(datagram) >= 16 {
		binary.BigEndian.PutUint32(datagram[12:], integrity.Sum(datagram[:12], datagram[16:]))
	}
	return datagram
}

// Released daemons send these bytes, so they must never change.
func TestBytesAreFrozen(t *testing.T) {
	const want = "008088b500000700" + "0102000a5afa148c1122334455667788" +
		"0200140b9abcde00000000000000010000000000000002" + "0400180000000000000063a2373f1d1e9311ca81d94ee21320abbd"
	const wantTag = 0xfd3669bc66bb1c0b
	k := keys(a, b, "secret")
	if got := hex.EncodeToString(answer.Append(nil, 0, k)); got != want || k.SendTag(7) != wantTag {
		t.Errorf("got %s and tag %#x", got, k.SendTag(7))
	}
}

func TestRoundTripAtEverySize(t *testing.T) {
	from, to := keys(a, b, "secret"), keys(b, a, "secret")
	for size := message.RequestLen; size < 200; size++ {
		datagram := answer.Append(nil, size, from)
		got, err := message.Parse(datagram, to)
		if err != nil || len(datagram) != size || !reflect.DeepEqual(got, answer) {
			t.Fatalf("size %d: %d bytes, %+v, %v", size, len(datagram), got, err)
		}
	}
}

func TestOptionalFieldsFitTheLeastLength(t *testing.T) {
	from, to := keys(a, b, "secret"), keys(b, a, "secret")
	want := answer
	want.Other = message.OtherPath{Epoch: 5, Arrived: 6}
	want.Instance = 7
	request := message.Message{Kind: message.Request, Other: message.OtherPath{Epoch: 5}, Instance: 8, InReplyTo: 9}

	datagram := want.Append(nil, 0, from)
	if got, err := message.Parse(datagram, to); err != nil || !reflect.DeepEqual(got, want) || len(datagram) > request.LeastLen() {
		t.Errorf("%d bytes, against a request's %d: %+v, %v", len(datagram), request.LeastLen(), got, err)
	}
	if got, err := message.Parse(request.Append(nil, 0, from), to); err != nil || !reflect.DeepEqual(got, request) {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestEveryBitFlipIsRefused(t *testing.T) {
	datagram := answer.Append(nil, 100, nil)
	for bit := range len(datagram) * 8 {
		damaged := bytes.Clone(datagram)
		damaged[bit/8] ^= 1 << (bit % 8)
		if _, err := message.Parse(damaged, nil); !errors.Is(err, message.ErrCRC) {
			t.Fatalf("bit %d: %v", bit, err)
		}
	}
}

func TestUnknownFieldsAreSkipped(t *testing.T) {
	got, err := message.Parse(reseal(append(answer.Append(nil, 0, nil), 200, 0, 2, 'h', 'i')), nil)
	if err != nil || got.Seen != answer.Seen {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestAuthentication(t *testing.T) {
	signed := answer.Append(nil, 0, keys(a, b, "new", "old"))
	altered := bytes.Clone(signed)
	altered[11] ^= 1
	for name, c := range map[string]struct {
		datagram []byte
		keys     *message.Keys
		want     error
	}{
		"the second key verifies": {signed, keys(b, a, "old", "new"), nil},
		"a wrong key":             {signed, keys(b, a, "old"), message.ErrAuth},
		"reflected":               {signed, keys(a, b, "new"), message.ErrAuth},
		"altered, with a new CRC": {reseal(altered), keys(b, a, "new"), message.ErrAuth},
		"unsigned":                {answer.Append(nil, 0, nil), keys(b, a, "new"), message.ErrAuth},
		"we have no key":          {signed, nil, message.ErrAuth},
	} {
		if _, err := message.Parse(c.datagram, c.keys); !errors.Is(err, c.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestTagsDependOnKeyVNIAndDirection(t *testing.T) {
	tag := keys(a, b, "new").SendTag(1)
	if keys(b, a, "old", "new").ReceiveTags(1)[1] != tag {
		t.Error("the peer expects another tag")
	}
	if tag == keys(a, b, "old").SendTag(1) || tag == keys(a, b, "new").SendTag(2) || tag == keys(b, a, "new").SendTag(1) {
		t.Error("two tags are the same")
	}
}

func TestWindowAdmitsEachNumberOnce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var window message.Window
	seen, highest := map[uint64]bool{}, uint64(1<<40)
	window.Admit(highest)
	seen[highest] = true
	for range 100_000 {
		sequence := highest + random.Uint64N(1300) - 1200
		if random.IntN(500) == 0 {
			sequence += 5000
		}
		if want := !seen[sequence] && sequence+1024 > highest; window.Admit(sequence) != want {
			t.Fatalf("%d at %d: want %v", sequence, highest, want)
		}
		seen[sequence], highest = true, max(highest, sequence)
	}
	window.Rewind(50)
	if window.Admit(49) || window.Admit(50) || !window.Admit(51) {
		t.Error("the window did not rewind to 50")
	}
}

func FuzzControlMessage(f *testing.F) {
	f.Add(answer.Append(nil, 90, nil))
	f.Add(answer.Append(nil, 90, keys(a, b, "secret")))
	f.Add((&message.Message{Kind: message.SurveyAnswer, Body: []byte("body")}).Append(nil, 0, nil))
	f.Add((&message.Message{Kind: message.Request, Addresses: message.Addresses{From: a, To: b}}).Append(nil, 0, nil))
	stranger := keys(b, a, "another secret")
	f.Fuzz(func(t *testing.T, input []byte) {
		// A good CRC lets the fuzzer reach the fields.
		datagram := reseal(bytes.Clone(input))
		message.QuotedNonce(datagram)
		if _, err := message.Parse(datagram, stranger); err == nil {
			t.Fatal("passed without the key")
		}
		m, err := message.Parse(datagram, nil)
		if err != nil {
			return
		}
		again, err := message.Parse(m.Append(nil, 0, nil), nil)
		if err != nil || again.Nonce != m.Nonce || again.Flags != m.Flags || again.Addresses != m.Addresses || !bytes.Equal(again.Body, m.Body) {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
	})
}
