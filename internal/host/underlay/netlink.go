package underlay

import (
	"encoding/binary"
	"errors"
	"iter"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const dumpTries = 3

var native = binary.NativeEndian

// ask returns the replies to a request, each at least headerLen long. An error from the kernel is a bare errno.
//
// A dump that a change interrupts may lack entries that exist, and on a busy host
// every dump may be interrupted. So the result is then all that several tries have found, with repeats.
func ask(conn *netlink.Conn, kind netlink.HeaderType, flags netlink.HeaderFlags, body []byte, headerLen int) (replies [][]byte, err error) {
	interrupted := true
	for try := 0; interrupted && err == nil && try < dumpTries; try++ {
		var messages []netlink.Message
		messages, err = conn.Execute(netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: body})
		if errno, ok := errors.AsType[unix.Errno](err); ok {
			return nil, errno
		}
		interrupted = slices.ContainsFunc(messages, func(m netlink.Message) bool { return m.Header.Flags&netlink.DumpInterrupted != 0 })
		if !interrupted {
			replies = nil
		}
		for _, m := range messages {
			if len(m.Data) >= headerLen {
				replies = append(replies, m.Data)
			}
		}
	}
	if err == nil && flags != netlink.Dump && len(replies) == 0 {
		err = unix.EBADMSG
	}
	return replies, err
}

// attributes yields the type and value of each netlink attribute in b. Unlike the library's
// decoder it copies nothing, which counts in a dump of thousands of addresses.
func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.SizeofNlAttr {
			length := int(native.Uint16(b))
			kind := native.Uint16(b[2:]) &^ (netlink.Nested | netlink.NetByteOrder)
			if length < unix.SizeofNlAttr || length > len(b) {
				return
			}
			if !yield(kind, b[unix.SizeofNlAttr:length]) {
				return
			}
			b = b[min((length+3)&^3, len(b)):]
		}
	}
}

func attribute(b []byte, kind uint16) []byte {
	for found, value := range attributes(b) {
		if found == kind {
			return value
		}
	}
	return nil
}

// word returns the i-th 32-bit number in b, or 0 if b is too short.
func word(b []byte, i int) uint32 {
	if len(b) < 4*i+4 {
		return 0
	}
	return native.Uint32(b[4*i:])
}
