package e2e

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// crcHeaderLen is the Geneve header with the CRC option.
const crcHeaderLen = 16

var frameTaggings = map[string][]uint16{"untagged": nil, "802.1Q": {100}, "QinQ": {100, 200}}

// markedFrame is a non-IP frame that can be recognised after damage.
func markedFrame(text string, vlans ...uint16) []byte {
	return lab.Frame(lab.TypeExperimental, []byte(fmt.Sprintf("%-48s marked marked", text)), vlans...)
}

func markedFrames(receiver *lab.Frames) [][]byte {
	return slices.DeleteFunc(receiver.Received(), func(frame []byte) bool { return !bytes.Contains(frame, []byte("marked")) })
}

// captureFrame sends a frame through the tunnel, and returns the zero-checksum packet that carried it.
func captureFrame(net *network, sender, receiver *lab.Frames, frame []byte) lab.Packet {
	net.t.Helper()
	capture := net.Router.Capture()
	defer capture.Stop()
	sender.Send(frame)
	receiver.WaitFor(frame)
	receiver.Reset()
	return capture.WaitFor("the frame", func(p lab.Packet) bool { return p.Zero && bytes.HasSuffix(p.Payload, frame) })
}

// requireOnlyNextFrame fails if any marked frame was delivered before a new, sound one.
func requireOnlyNextFrame(t *testing.T, sender, receiver *lab.Frames) {
	t.Helper()
	next := markedFrame("next")
	sender.Send(next)
	receiver.WaitFor(next)
	if frames := markedFrames(receiver); len(frames) != 1 {
		t.Errorf("damaged frames were delivered: %x", frames[:len(frames)-1])
	}
	receiver.Reset()
}

func TestFrameCorruptedByTheRouterIsNotDelivered(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		for name, vlans := range frameTaggings {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				net := newNetwork(t, noOffloads)
				a, b := net.StartZeroPair(on(datapath), tapMode)
				sender := a.OpenFrames(lab.Device)
				receiver := b.OpenFrames(lab.Device)
				frame := markedFrame("victim", vlans...)
				fault := net.Router.Corrupt(crcHeaderLen+30, 0x04, lab.ZeroChecksum(), lab.PayloadAt(crcHeaderLen, frame[:14]...))

				sender.Send(frame, frame)
				b.WaitDrops("crc_mismatch", 2)
				fault.Remove()

				requireOnlyNextFrame(t, sender, receiver)
				if got := b.Tunnel().Drops["crc_mismatch"]; got != fault.Hits() {
					t.Errorf("the router corrupted %d frames, and crc_mismatch is %d", fault.Hits(), got)
				}
			})
		}
	})
}

func TestDamageAnywhereInAFrameIsCaught(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), tapMode)
		sender := a.OpenFrames(lab.Device)
		receiver := b.OpenFrames(lab.Device)
		for name, vlans := range frameTaggings {
			frame := markedFrame(name, vlans...)
			genuine := captureFrame(net, sender, receiver, frame)
			before := b.Drops("crc_mismatch")
			inject := func(payload []byte) {
				damaged := genuine
				damaged.Payload = payload
				net.Router.Inject(damaged)
			}

			for i := range frame {
				payload := slices.Clone(genuine.Payload)
				payload[crcHeaderLen+i] ^= 1 << (i % 8)
				inject(payload)
			}
			inject(genuine.Payload[:len(genuine.Payload)-1])
			// Damage that makes the frame look like IP must not excuse it from the check.
			inject(bytes.Replace(genuine.Payload, []byte("\x88\xb6"+name[:1]), []byte("\x08\x00\x45"), 1))

			b.WaitDrops("crc_mismatch", before+uint64(len(frame))+2)
			requireOnlyNextFrame(t, sender, receiver)
		}
	})
}

func TestFrameWithoutItsCRCNeedsAChecksum(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), tapMode)
		sender := a.OpenFrames(lab.Device)
		receiver := b.OpenFrames(lab.Device)
		for name, vlans := range frameTaggings {
			frame := markedFrame(name, vlans...)
			stripped := captureFrame(net, sender, receiver, frame)
			stripped.Payload = lab.Geneve(1, lab.TypeEthernet, frame)
			before := b.Drops("crc_missing")

			net.Router.Inject(stripped)
			b.WaitDrops("crc_missing", before+1)
			requireOnlyNextFrame(t, sender, receiver)

			stripped.Zero = false
			net.Router.Inject(stripped)
			receiver.WaitFor(frame)
		}
	})
}

func TestCRCAllProtectsIPPayloads(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		eachMode(t, func(t *testing.T, mode tunnel.Mode) {
			net := newNetwork(t, noOffloads)
			a, b := net.StartZeroPair(on(datapath), lab.Set("mode", mode), lab.Set("crc", "all"))
			net.RequireTransfer(a, b)
			// IPv4 UDP without a checksum has no protection but the tunnel's.
			send := func(fill byte) {
				a.Inject(lab.Packet{Src: a.Inner4, Dst: b.Inner4, DstPort: 9, Zero: true, Payload: bytes.Repeat([]byte{fill}, 200)})
			}
			delivered := b.CaptureOn(lab.Device)
			net.Router.Corrupt(150, 0x80, lab.ZeroChecksum(), lab.Data(), lab.PayloadAt(150, []byte("vvvv")...))

			send('v')
			b.WaitDrops("crc_mismatch", 1)
			send('n')

			first := delivered.WaitFor("a datagram", func(p lab.Packet) bool { return p.DstPort == 9 })
			if first.Payload[0] != 'n' {
				t.Errorf("the corrupted datagram was delivered: %q", first.Payload)
			}
		})
	})
}
