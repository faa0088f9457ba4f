package survey

import (
	"fmt"
	"slices"
	"strings"

	"github.com/udptund/udptund/internal/wire/packet"
)

// Summarise states the diagnosis of a path in plain words, the gravest fault first.
// inbound is nil if the peer reported nothing.
func Summarise(peer Peer, outbound Result, inbound *Result) string {
	if peer == Silent {
		return summariseSilentPeer(outbound)
	}
	if !outbound.carries() && !outbound.TooLossy {
		return describeSilence(peer, outbound)
	}
	sentences := describeRoundTrip(outbound, inbound)
	for _, describe := range faults {
		out := describe(outbound)
		in := ""
		if inbound != nil {
			in = describe(*inbound)
		}
		switch {
		case out != "" && out == in:
			sentences = append(sentences, "In both directions, "+out+".")
			continue
		case out != "":
			sentences = append(sentences, "Outbound, "+out+".")
		}
		if in != "" {
			sentences = append(sentences, "Inbound, "+in+".")
		}
	}
	if len(sentences) == 0 {
		sentences = append(sentences, describeHealth(outbound, inbound))
	}
	return strings.Join(append(sentences, caveats(peer, outbound, inbound)...), " ")
}

func (r Result) carries() bool { return r.ChecksummedPassed > 0 || r.UnlabelledPassed == Yes }

// faults each describe one kind of fault in a clause, or return nothing.
var faults = []func(Result) string{describeLoss, describeTooLossy, describeLabels, describeZero, describeSize, describeDSCP, describeMarks}

// describeRoundTrip gives the loss of a round trip, if that of the directions does not account for it.
func describeRoundTrip(outbound Result, inbound *Result) []string {
	loss := outbound.RoundTripLoss
	if !loss.unhealthy() && inbound != nil {
		loss = inbound.RoundTripLoss
	}
	inboundKnown := inbound != nil && inbound.Loss.Known()
	switch {
	case !loss.unhealthy():
		return nil
	case !outbound.Loss.Known() && !inboundKnown:
		return []string{fmt.Sprintf("Of round trips, %s are lost; in which direction is unknown, since the peer did not count what arrived.", loss.words())}
	case outbound.Loss.Known() && inboundKnown && (outbound.Loss.unhealthy() || inbound.Loss.unhealthy()):
		return nil
	}
	return []string{fmt.Sprintf("Of round trips, %s are lost.", loss.words())}
}

func describeLoss(r Result) string {
	if !r.Loss.unhealthy() {
		return ""
	}
	return r.Loss.words() + " of datagrams are lost"
}

func describeTooLossy(r Result) string {
	if !r.TooLossy {
		return ""
	}
	return "all else is unknown, since too few probes are answered to tell a fault from loss; mend the loss, and probe again"
}

func describeLabels(r Result) string {
	where := ""
	if r.LostAfter.IsValid() {
		where = fmt.Sprintf(" at or just after router %v", r.LostAfter)
	}
	switch {
	case r.UnlabelledPassed == Yes:
		return fmt.Sprintf(`datagrams with a flow label are dropped%s, and those without pass: the sender needs flow_label = "off"`, where)
	case r.ChecksummedPassed < r.Labels:
		return fmt.Sprintf("even checksummed datagrams are lost on %d of %d flow labels%s, so some leg of the path is broken",
			r.Labels-r.ChecksummedPassed, r.Labels, where)
	}
	return ""
}

func describeZero(r Result) string {
	switch {
	case r.ZeroDamaged == Yes:
		return "something on the path damages zero-checksum datagrams, so they are not safe to use"
	case r.ZeroPassed == 0 && r.ZeroTried > 0:
		return "zero-checksum datagrams are dropped" + locateZero(r)
	case r.ZeroPassed < r.ZeroTried:
		return fmt.Sprintf("zero-checksum datagrams are dropped on %d of %d flow labels, so on some legs only%s",
			r.ZeroTried-r.ZeroPassed, r.ZeroTried, locateZero(r))
	case r.FullSizeZeroPassed == No:
		return fmt.Sprintf("zero-checksum datagrams of %d bytes are dropped, though smaller ones pass%s", r.PathMTU, locateZero(r))
	case r.ZeroRewritten == Yes:
		return "a middlebox fills in zero checksums, which would hide any damage done before it"
	}
	return ""
}

func locateZero(r Result) string {
	if !r.LastRouter.IsValid() {
		if i := slices.IndexFunc(r.Hops, func(h Hop) bool { return h.Router.IsValid() }); i >= 0 {
			return fmt.Sprintf(" before router %v answers them; look there and at the sender's firewall", r.Hops[i].Router)
		}
		return "; no router says where"
	}
	if len(r.Hops) > 0 && r.Hops[len(r.Hops)-1].SawZero {
		return fmt.Sprintf("; the last router to see them is %v, so look there and at the receiving host", r.LastRouter)
	}
	return fmt.Sprintf("; the last router to see them is %v, so look there first", r.LastRouter)
}

func describeSize(r Result) string {
	switch {
	case r.PathMTU == 0 && r.carries():
		return fmt.Sprintf("packets of %d bytes are lost, although every IPv6 link must carry them", packet.MinMTU)
	case r.ICMPArrives == No:
		return fmt.Sprintf("the path MTU is %d and routers' ICMPv6 reports do not arrive, so a change of MTU takes longer to notice", r.PathMTU)
	}
	return ""
}

// DescribeDSCP names the code points that a path drops, and the cure, in a clause. It is empty if there are none.
func DescribeDSCP(dropped packet.DSCPSet) string {
	if dropped == 0 {
		return ""
	}
	return fmt.Sprintf("datagrams with DSCP %v are dropped: mend that filter, or set dscp = %d at the sender", dropped, (^dropped).First())
}

func describeDSCP(r Result) string { return DescribeDSCP(r.DroppedDSCP) }

func describeMarks(r Result) string {
	var changed []string
	for _, mark := range []struct {
		name      string
		preserved Finding
	}{{"flow labels", r.LabelPreserved}, {"DSCP", r.DSCPPreserved}, {"ECN", r.ECNPreserved}} {
		if mark.preserved == No {
			changed = append(changed, mark.name)
		}
	}
	if len(changed) == 0 {
		return ""
	}
	return "the path does not preserve " + strings.Join(changed, " or ")
}

func describeHealth(outbound Result, inbound *Result) string {
	kinds := "checksummed"
	if outbound.ZeroTried > 0 && (inbound == nil || inbound.ZeroTried > 0) {
		kinds = "checksummed and zero-checksum"
	}
	where := "outbound"
	mtu := fmt.Sprint(outbound.PathMTU)
	if inbound != nil {
		where = "in both directions"
		if inbound.PathMTU != outbound.PathMTU {
			mtu = fmt.Sprintf("%d outbound and %d inbound", outbound.PathMTU, inbound.PathMTU)
		}
	}
	return fmt.Sprintf("The path is healthy %s: %s datagrams pass on every flow label tried, and the path MTU is %s.", where, kinds, mtu)
}

func caveats(peer Peer, outbound Result, inbound *Result) []string {
	var sentences []string
	untriedOut := outbound.carries() && outbound.ZeroTried == 0
	untriedIn := inbound != nil && inbound.carries() && inbound.ZeroTried == 0
	switch {
	case untriedOut && untriedIn:
		sentences = append(sentences, "Zero checksums were not tried: that takes the port in the sender's send_ports and the receiver's receive_ports.")
	case untriedOut && peer == Echoing:
		sentences = append(sentences, "Zero checksums were not tried: that takes the port in send_ports.")
	case untriedOut:
		sentences = append(sentences, "Zero checksums were not tried outbound: that takes the port in our send_ports and the peer's receive_ports.")
	case untriedIn:
		sentences = append(sentences, "Zero checksums were not tried inbound: that takes the port in the peer's send_ports and our receive_ports.")
	}
	switch {
	case peer == Echoing && outbound.ZeroPassed == 0 && outbound.ZeroTried > 0:
		sentences = append(sentences, "A standard peer that is not set to accept zero checksums looks the same (on Linux, udp6zerocsumrx).")
	case peer == Udptund && inbound == nil:
		sentences = append(sentences, "The peer did not report on the inbound direction; run probe there.")
	}
	return sentences
}

func describeSilence(peer Peer, r Result) string {
	text := "Nothing is answered, with or without a flow label."
	switch {
	case r.RefusedBy.IsValid():
		text += fmt.Sprintf(" %v reports the destination unreachable.", r.RefusedBy)
	case r.LostAfter.IsValid():
		text += fmt.Sprintf(" The last router to see our datagrams is %v.", r.LostAfter)
	}
	if peer == Echoing {
		return text + " Check the peer's port and VNI, that probe_address answers a ping, and the firewalls and routes both ways."
	}
	return text + " Check that the peer runs with the same port and key, and the firewalls and routes both ways."
}

func summariseSilentPeer(r Result) string {
	var sentences []string
	if r.RefusedBy.IsValid() {
		sentences = append(sentences, fmt.Sprintf("%v reports the destination unreachable.", r.RefusedBy))
	}
	if len(r.Hops) > 0 {
		sentences = append(sentences, "Outbound, zero-checksum datagrams are dropped"+locateZero(r)+".")
	}
	if r.PathMTU != 0 {
		sentences = append(sentences, fmt.Sprintf("A router reports a path MTU of %d.", r.PathMTU))
	}
	return strings.Join(append(sentences,
		"A standard peer answers nothing, so how many datagrams reach it, if any, is unknown; to find out, set probe_address on a tunnel, or run udptund at an overlay's peer."), " ")
}
