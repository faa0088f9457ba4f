package lab

import (
	"bytes"
	"encoding/binary"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// Capture records IP packets.
type Capture struct{ *sniffer }

// Capture records the packets that arrive at the router, before any fault acts on them.
func (r *Router) Capture() *Capture {
	r.t.Helper()
	return &Capture{r.sniff("", unix.SOCK_DGRAM, false)}
}

// CaptureOn records the packets that cross one link in either direction.
func (h *Host) CaptureOn(link string) *Capture {
	h.t.Helper()
	return &Capture{h.sniff(link, unix.SOCK_DGRAM, true)}
}

// Packets returns everything captured up to this moment.
func (c *Capture) Packets() Packets {
	c.host.t.Helper()
	var packets Packets
	for _, s := range c.sightings() {
		if p, ok := Decode(s.data); ok {
			p.Time = s.time
			p.LinkIndex = s.linkIndex
			packets = append(packets, p)
		}
	}
	return packets
}

// WaitFor returns the first captured packet that wanted accepts, waiting for one if need be.
func (c *Capture) WaitFor(what string, wanted func(Packet) bool) Packet {
	c.host.t.Helper()
	var found Packets
	Wait(c.host.t, Patience, what+" at "+c.host.Name, func() bool {
		found = c.Packets().Where(wanted)
		return len(found) > 0
	})
	return found[0]
}

// WritePcap saves the packets in a file that tshark and tcpdump read.
func (ps Packets) WritePcap(path string) error {
	const magic, version, snapLength, linkTypeRaw = 0xA1B2C3D4, 4<<16 | 2, 1 << 18, 101
	var file []byte
	put := func(fields ...uint32) {
		for _, field := range fields {
			file = binary.LittleEndian.AppendUint32(file, field)
		}
	}
	put(magic, version, 0, 0, snapLength, linkTypeRaw)
	for _, p := range ps {
		put(uint32(p.Time.Unix()), uint32(p.Time.Nanosecond()/1000), uint32(len(p.Raw)), uint32(len(p.Raw)))
		file = append(file, p.Raw...)
	}
	return os.WriteFile(path, file, 0o600)
}

// Frames sends and receives whole Ethernet frames on one link.
type Frames struct{ *sniffer }

// OpenFrames starts to record the frames that arrive on a link.
func (h *Host) OpenFrames(link string) *Frames {
	h.t.Helper()
	return &Frames{h.sniff(link, unix.SOCK_RAW, false)}
}

// Send transmits frames as they are.
func (f *Frames) Send(frames ...[]byte) {
	f.host.t.Helper()
	for _, frame := range frames {
		_, err := f.file.Write(frame)
		f.host.must("send a frame", err)
	}
}

// Received returns the frames that have arrived, VLAN tags included.
func (f *Frames) Received() [][]byte {
	f.host.t.Helper()
	var frames [][]byte
	for _, s := range f.sightings() {
		frames = append(frames, slices.Concat(s.data[:12], s.vlanTag, s.data[12:]))
	}
	return frames
}

// WaitFor waits until exactly this frame has arrived.
func (f *Frames) WaitFor(frame []byte) {
	f.host.t.Helper()
	Wait(f.host.t, Patience, "a frame to reach "+f.host.Name, func() bool {
		return slices.ContainsFunc(f.Received(), func(got []byte) bool { return bytes.Equal(got, frame) })
	})
}
