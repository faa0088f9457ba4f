// Package message is the format of the control messages between udptund peers, and their authentication.
// docs/wire-format.md describes the bytes.
package message

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"

	"github.com/udptund/udptund/integrity"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/packet"
)

// Kind is a message's purpose.
type Kind uint8

// The kinds. Keepalives and MTU probes are all Requests.
const (
	Request Kind = iota + 1
	Answer
	SurveyRequest
	SurveyAnswer
)

// Flags are a message's yes-or-no facts. Unknown ones are ignored.
type Flags uint16

// The flags.
const (
	SendingZero   Flags = 1 << iota // the sender's data has zero checksums now
	AcceptsZero                     // the sender's port receives zero checksums
	TAP                             // the sender's tunnel with this VNI carries Ethernet
	ArrivedZero                     // the request being answered came with a zero checksum
	UnknownVNI                      // the sender has no tunnel with this VNI
	Counting                        // the sender answers a request that has Counts with its own
	CRCAll                          // all of the sender's tunnels on the path put a CRC on every packet
	AnyPort                         // the request's nonce is to pick the source port of the answer, as well as its label
	DeviceDown                      // the device of the sender's tunnel with this VNI has been set down
	Roams                           // the sender learns this path's remote address from the other end's requests
	Standby                         // the sender's data takes another path
	Closing                         // the sender is about to give this path up
	NarrowestMTU                    // PathMTU is that of the narrowest of the paths that the sender's tunnels on this one have
	Trial                           // the sender is only trying this source address or port
	Overlay                         // the sender looks after kernel devices on this port, and has no tunnel of its own
	OffKernelPath                   // all of the sender's tunnels on the path have lost the kernel path, and send by socket
)

// Role is the flags that say what a path is to their sender.
const Role = Roams | Standby | Closing | OffKernelPath

// Has reports whether flag is set.
func (f Flags) Has(flag Flags) bool { return f&flag != 0 }

// If returns f if the condition holds, and no flags otherwise.
func (f Flags) If(condition bool) Flags {
	if condition {
		return f
	}
	return 0
}

// Message is one control message.
type Message struct {
	Kind  Kind
	Flags Flags
	VNI   uint32
	Nonce uint64
	// Seen is set in an Answer.
	Seen Seen
	// PathMTU, unless zero, is that of the sender's direction. An Answer has it if its Request had.
	PathMTU uint16
	// Counts are present if their Epoch, which is the sender's, is not zero. A Request gives what was sent, and its Answer adds the rest.
	Counts Counts
	// Addresses, if valid, introduce the sender of a Request to a peer that may not know them.
	Addresses Addresses
	// InReplyTo, unless zero, makes a Request a challenge. It is the nonce of the introduction that earned it.
	InReplyTo uint64
	// Other, unless its Epoch is zero, asks how much data has arrived by another path. Its Answer says.
	Other OtherPath
	// Instance, unless zero, is drawn by each daemon as it starts. An Answer has it if its Request had.
	Instance uint64
	// Body belongs to the survey kinds. After Parse it aliases the datagram.
	Body []byte
	// Sequence is sent only with a key.
	Sequence uint64
}

// Addresses are those of a datagram as its sender sees them, before any NAT. Its keys are bound to them.
type Addresses struct{ From, To netip.Addr }

// OtherPath names one of the answering end's paths by the Epoch of its Counts.
type OtherPath struct{ Epoch, Arrived uint64 }

// Seen is what the answering end observed.
type Seen struct {
	// Label and TrafficClass are the request's, as it arrived.
	Label        uint32
	TrafficClass uint8
	// Damaged counts the asker's zero-checksum datagrams that arrived damaged,
	// and Intact its zero-checksum data that passed a CRC.
	Damaged, Intact uint64
}

// Counts are both ends' running counts of one direction's data, at one control message.
type Counts struct {
	// Epoch changes when the far end starts its counts again.
	Epoch                 uint64
	Sent, SentBytes       uint64
	Arrived, ArrivedBytes uint64
	// Dropped counts what reached the receiver and was dropped there, or is still held up there.
	Dropped uint64
	// Unsplit counts the trains that arrived whole, so that the receiver had to guess their segments.
	Unsplit uint64
}

const (
	version = 1

	crcAt    = encap.BaseLen + 4
	nonceAt  = encap.BaseLen + 8
	fieldsAt = encap.BaseLen + 16

	fieldHeaderLen = 3
	seenLen        = 20
	authLen        = 8 + macLen
	mtuLen         = 2
	countsLen      = 56
	addressesLen   = 32
	numberLen      = 8
	otherLen       = 16

	// RequestLen is the least size of a request, Geneve header included, that leaves room for a plain Answer.
	RequestLen = fieldsAt + fieldHeaderLen + seenLen + fieldHeaderLen + authLen
)

// The field types. A lone zero byte is padding too short for a field.
const (
	fieldFiller = iota
	fieldPadding
	fieldSeen
	fieldBody
	fieldAuth
	fieldMTU
	fieldCounts
	fieldAddresses
	fieldInReplyTo
	fieldOther
	fieldInstance
)

// Why a message is refused.
var (
	ErrMalformed = errors.New("malformed control message")
	ErrCRC       = errors.New("control message fails its CRC")
	ErrVersion   = errors.New("control message of an unknown version")
	ErrAuth      = errors.New("control message fails authentication")
)

// Append appends m with its Geneve header, padded to at least size bytes, and signed if keys is not nil.
func (m *Message) Append(b []byte, size int, keys *Keys) []byte {
	be := binary.BigEndian
	start := len(b)
	b = encap.Geneve.Append(b, encap.Header{VNI: m.VNI, Protocol: encap.ProtoControl, Control: true})
	b = append(b, version, byte(m.Kind))
	b = be.AppendUint16(b, uint16(m.Flags))
	b = be.AppendUint32(b, 0) // the CRC, which is filled in last
	b = be.AppendUint64(b, m.Nonce)
	if m.Kind == Answer {
		b = appendFieldHeader(b, fieldSeen, seenLen)
		b = be.AppendUint32(b, uint32(m.Seen.TrafficClass)<<20|m.Seen.Label)
		b = be.AppendUint64(b, m.Seen.Damaged)
		b = be.AppendUint64(b, m.Seen.Intact)
	}
	if m.PathMTU != 0 {
		b = appendFieldHeader(b, fieldMTU, mtuLen)
		b = be.AppendUint16(b, m.PathMTU)
	}
	if m.Counts.Epoch != 0 {
		b = appendFieldHeader(b, fieldCounts, countsLen)
		for _, count := range m.countFields() {
			b = be.AppendUint64(b, *count)
		}
	}
	if m.Addresses.From.IsValid() {
		from := m.Addresses.From.As16()
		to := m.Addresses.To.As16()
		b = appendFieldHeader(b, fieldAddresses, addressesLen)
		b = append(b, from[:]...)
		b = append(b, to[:]...)
	}
	b = appendNumber(b, fieldInReplyTo, m.InReplyTo)
	if m.Other.Epoch != 0 {
		b = appendFieldHeader(b, fieldOther, otherLen)
		b = be.AppendUint64(b, m.Other.Epoch)
		b = be.AppendUint64(b, m.Other.Arrived)
	}
	b = appendNumber(b, fieldInstance, m.Instance)
	if len(m.Body) > 0 {
		b = appendFieldHeader(b, fieldBody, len(m.Body))
		b = append(b, m.Body...)
	}
	if keys == nil {
		b = appendPadding(b, start+size-len(b), m.Nonce)
	} else {
		b = appendPadding(b, start+size-len(b)-fieldHeaderLen-authLen, m.Nonce)
		b = appendFieldHeader(b, fieldAuth, authLen)
		b = be.AppendUint64(b, m.Sequence)
		b = keys.appendMAC(b, b[start:])
	}
	be.PutUint32(b[start+crcAt:], checksum(b[start:]))
	return b
}

// LeastLen is the size that a Request must have, so that its Answer is no larger.
func (m *Message) LeastLen() int {
	size := RequestLen
	if m.PathMTU != 0 {
		size += fieldHeaderLen + mtuLen
	}
	if m.Counts.Epoch != 0 {
		size += fieldHeaderLen + countsLen
	}
	if m.Other.Epoch != 0 {
		size += fieldHeaderLen + otherLen
	}
	if m.Instance != 0 {
		size += fieldHeaderLen + numberLen
	}
	return size
}

// countFields lists the Counts in their order on the wire.
func (m *Message) countFields() [countsLen / 8]*uint64 {
	c := &m.Counts
	return [...]*uint64{&c.Epoch, &c.Sent, &c.SentBytes, &c.Arrived, &c.ArrivedBytes, &c.Dropped, &c.Unsplit}
}

func appendFieldHeader(b []byte, field byte, length int) []byte {
	return binary.BigEndian.AppendUint16(append(b, field), uint16(length))
}

// appendNumber leaves out a field that is zero.
func appendNumber(b []byte, field byte, number uint64) []byte {
	if number == 0 {
		return b
	}
	return binary.BigEndian.AppendUint64(appendFieldHeader(b, field, numberLen), number)
}

// appendPadding adds n bytes of noise, since zeros would hide a middlebox that clears bytes.
func appendPadding(b []byte, n int, seed uint64) []byte {
	if n < fieldHeaderLen {
		return append(b, make([]byte, max(n, 0))...)
	}
	end := len(b) + n
	b = appendFieldHeader(b, fieldPadding, n-fieldHeaderLen)
	var noise rand.PCG
	noise.Seed(seed, seed)
	for len(b) < end {
		b = binary.LittleEndian.AppendUint64(b, noise.Uint64())
	}
	return b[:end]
}

func checksum(datagram []byte) uint32 { return integrity.Sum(datagram[:crcAt], datagram[nonceAt:]) }

// Parse reads a UDP payload that starts with a Geneve base header for ProtoControl.
// Either both ends have keys, or neither.
func Parse(datagram []byte, keys *Keys) (Message, error) {
	switch {
	case len(datagram) < fieldsAt:
		return Message{}, ErrMalformed
	case binary.BigEndian.Uint32(datagram[crcAt:]) != checksum(datagram):
		return Message{}, ErrCRC
	}
	m, signed, err := Peek(datagram)
	if err != nil {
		return m, err
	}
	hasKeys := keys != nil
	if signed != hasKeys {
		return Message{}, ErrAuth
	}
	if signed && !keys.verify(datagram) {
		return Message{}, ErrAuth
	}
	return m, nil
}

// Peek reads a message without checking its CRC or its signature, to learn which keys to Parse it with.
func Peek(datagram []byte) (m Message, signed bool, err error) {
	be := binary.BigEndian
	switch {
	case len(datagram) < fieldsAt:
		return m, false, ErrMalformed
	case datagram[encap.BaseLen] != version:
		return m, false, ErrVersion
	}
	m = Message{
		VNI:   be.Uint32(datagram[4:]) >> 8,
		Kind:  Kind(datagram[encap.BaseLen+1]),
		Flags: Flags(be.Uint16(datagram[encap.BaseLen+2:])),
		Nonce: be.Uint64(datagram[nonceAt:]),
	}
	signed, err = m.parseFields(datagram[fieldsAt:])
	if err != nil {
		return Message{}, false, err
	}
	return m, signed, nil
}

func (m *Message) parseFields(fields []byte) (signed bool, err error) {
	be := binary.BigEndian
	for len(fields) > 0 {
		if fields[0] == fieldFiller {
			fields = fields[1:]
			continue
		}
		if len(fields) < fieldHeaderLen || len(fields) < fieldHeaderLen+int(be.Uint16(fields[1:])) {
			return false, ErrMalformed
		}
		field := fields[0]
		value := fields[fieldHeaderLen:][:be.Uint16(fields[1:])]
		fields = fields[fieldHeaderLen+len(value):]
		switch {
		case field == fieldSeen && len(value) >= seenLen:
			word := be.Uint32(value)
			m.Seen = Seen{
				Label:        word & packet.LabelMask,
				TrafficClass: uint8(word >> 20),
				Damaged:      be.Uint64(value[4:]),
				Intact:       be.Uint64(value[12:]),
			}
		case field == fieldMTU && len(value) >= mtuLen:
			m.PathMTU = be.Uint16(value)
		case field == fieldCounts && len(value) >= countsLen && be.Uint64(value) != 0:
			for i, count := range m.countFields() {
				*count = be.Uint64(value[8*i:])
			}
		case field == fieldAddresses && len(value) >= addressesLen:
			m.Addresses = Addresses{netip.AddrFrom16([16]byte(value)), netip.AddrFrom16([16]byte(value[16:]))}
		case field == fieldInReplyTo && len(value) >= numberLen:
			m.InReplyTo = be.Uint64(value)
		case field == fieldOther && len(value) >= otherLen:
			m.Other = OtherPath{Epoch: be.Uint64(value), Arrived: be.Uint64(value[8:])}
		case field == fieldInstance && len(value) >= numberLen:
			m.Instance = be.Uint64(value)
		case field == fieldBody:
			m.Body = value
		case field == fieldAuth && len(value) == authLen && len(fields) == 0:
			m.Sequence = be.Uint64(value)
			signed = true
		}
	}
	return signed, nil
}

// IsOverlays reports whether a UDP payload, of any port, is a control message with the flag Overlay.
func IsOverlays(payload []byte) bool {
	h, _, err := encap.Geneve.Parse(payload)
	if err != nil || !h.Control || h.Protocol != encap.ProtoControl || len(payload) < fieldsAt {
		return false
	}
	return Flags(binary.BigEndian.Uint16(payload[encap.BaseLen+2:])).Has(Overlay)
}

// QuotedNonce returns the nonce of a request of ours that an ICMPv6 report quotes, perhaps in part.
func QuotedNonce(quote []byte) (uint64, bool) {
	if len(quote) < fieldsAt || binary.BigEndian.Uint16(quote[2:]) != encap.ProtoControl ||
		Kind(quote[encap.BaseLen+1]) != Request {
		return 0, false
	}
	return binary.BigEndian.Uint64(quote[nonceAt:]), true
}
