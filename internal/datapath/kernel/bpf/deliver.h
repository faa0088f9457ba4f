// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The way of an admitted packet to its device.
#pragma once

#include "offload.h"
#include "handover.h"

// checksum_is_right verifies a received datagram. Like the kernel's UDP, it takes the word of the NIC
// or of GRO, and trusts a packet that comes from this machine's memory with its checksum unfinished.
static __noinline bool checksum_is_right(struct __sk_buff *skb)
{
	enum summed summed = ip_summed(skb);
	if (summed == CHECKSUM_UNNECESSARY || summed == CHECKSUM_PARTIAL)
		return true;

	// The pseudo-header is the IPv6 header with its first 8 bytes replaced.
	__be32 first[2] = {};
	if (bpf_skb_load_bytes(skb, ETH_HLEN, first, sizeof(first)))
		return false;
	__u64 pseudo = (__u16)~fold(sum_words(first, 2)) + (__u16)first[1] + bpf_htons(IPPROTO_UDP);
	if (summed == CHECKSUM_COMPLETE && fold(pseudo + (__u32)bpf_csum_update(skb, 0)) == 0xffff)
		return true;
	return fold(pseudo + (__u16)sum_from(skb, ETH_HLEN)) == 0xffff;
}

// The shape of an admitted packet. Its lowest bits pick a GRO list.
enum {
	TAP = GRO_LISTS,
	KEYED = TAP << 1,
	CHECKSUMMED = TAP << 2,
	GRO = TAP << 3,
	FORWARDS = TAP << 4,
	IPV4 = TAP << 5,
	TCP_DATA = TAP << 6,
	// The inner packet must take the outer ECN mark (RFC 6040 §4.2).
	SET_CE = TAP << 7,
	SET_ECT_1 = TAP << 8,
};

// outer_shape is the part of the shape that does not depend on the inner packet.
static __always_inline __u32 outer_shape(const struct outer *out, const struct receiver *t)
{
	return (bpf_ntohl(out->first_word) ^ bpf_ntohs(out->udp.source)) % GRO_LISTS | (out->udp.check ? CHECKSUMMED : 0) |
	       t->tap * TAP | t->keyed * KEYED | t->gro * GRO | t->forwards * FORWARDS;
}

static __always_inline __u32 network_offset(__u32 shape)
{
	return ETH_HLEN + outer_len(shape & KEYED) + (shape & TAP ? ETH_HLEN : 0);
}

// is_bare_ack spots a TCP segment that takes no sequence space, so that it may overtake its flow's data.
static __always_inline bool is_bare_ack(struct __sk_buff *skb, __u32 transport)
{
	enum { MAX_HEADER = 60, FIN_SYN_RST = 7 };
	struct {
		__u8 data_offset, flags;
	} tcp = {};
	__u32 length = skb->len - transport;
	return length <= MAX_HEADER && !bpf_skb_load_bytes(skb, transport + 12, &tcp, sizeof(tcp)) &&
	       length == (tcp.data_offset >> 4) * 4 && !(tcp.flags & FIN_SYN_RST);
}

static __noinline bool mark_ecn(struct __sk_buff *skb, __u32 shape)
{
	__be32 words[3] = {};
	if (bpf_skb_load_bytes(skb, network_offset(shape), words, sizeof(words)))
		return false;
	set_ecn(words, shape & IPV4, shape & SET_CE ? CE : ECT_1);
	return !bpf_skb_store_bytes(skb, network_offset(shape), words, sizeof(words), BPF_F_RECOMPUTE_CSUM);
}

// strip leaves the inner packet, behind its own link header or a made-up one. It also withdraws
// the outer "checksum is good", so that the inner checksum is verified.
static __always_inline bool strip(struct __sk_buff *skb, __u32 shape)
{
	static const struct ethhdr ipv4_frame = {.h_proto = bpf_htons(ETH_P_IP)};
	struct ethhdr frame = {};
	__u32 network = network_offset(shape);
	if (shape & TAP && bpf_skb_load_bytes(skb, network - ETH_HLEN, &frame, ETH_HLEN))
		return false;
	__u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO | (shape & IPV4 ? DECAP_L3_IPV4 : 0);
	if (bpf_skb_adjust_room(skb, ETH_HLEN - network, BPF_ADJ_ROOM_MAC, flags))
		return false;
	if (shape & TAP)
		return !bpf_skb_store_bytes(skb, 0, &frame, ETH_HLEN, 0);
	// For IPv6, the outer link header will do.
	return !(shape & IPV4) || !bpf_skb_store_bytes(skb, 0, &ipv4_frame, ETH_HLEN, 0);
}

// readdress replaces the outer headers with ones that a VXLAN device in the engine takes.
static __noinline bool readdress(struct __sk_buff *skb, __u32 shape)
{
	enum { HAS_VNI = 0x08000000, HAS_PROTOCOL = 0x04000000, NEXT_IPV4 = 1, NEXT_IPV6 = 2 };
	if (shape & KEYED && bpf_skb_adjust_room(skb, -OPTION_LEN, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO))
		return false;
	bpf_csum_level(skb, BPF_CSUM_LEVEL_RESET);

	struct outer out = {.first_word = bpf_htonl(6 << 28)};
	out.ip.payload_len = out.udp.len = bpf_htons(skb->len - ETH_HLEN - sizeof(out.ip));
	out.ip.nexthdr = IPPROTO_UDP;
	out.ip.hop_limit = 1;
	out.ip.saddr.in6_u.u6_addr32[0] = out.ip.daddr.in6_u.u6_addr32[0] = bpf_htonl(ENGINE_PREFIX);
	out.ip.saddr.in6_u.u6_addr32[3] = bpf_htonl(2);
	out.ip.daddr.in6_u.u6_addr32[3] = bpf_htonl(1);
	out.udp.source = out.udp.dest = bpf_htons(shape & TAP ? VXLAN_PORT : GPE_PORT);
	out.header[0] = bpf_htonl(shape & TAP ? HAS_VNI : HAS_VNI | HAS_PROTOCOL | (shape & IPV4 ? NEXT_IPV4 : NEXT_IPV6));
	return !bpf_skb_store_bytes(skb, ETH_HLEN, &out, PLAIN_LEN, BPF_F_RECOMPUTE_CSUM);
}

// Tunnel marks would mislead the device that a packet is forwarded to, and the host's own
// segmentation of a train of UDP. To its other uses of a packet they make no difference.
static __always_inline bool has_harmful_marks(struct __sk_buff *skb, __u32 shape)
{
	if (skb->gso_size) // an unmarked train is not admitted
		return shape & FORWARDS || !(shape & TCP_DATA);
	return shape & FORWARDS && probe_marks(skb) != UNMARKED;
}

// take verifies an admitted packet, which stands for so many inner ones, and sends it on.
__noinline int take(struct __sk_buff *skb, __u32 slots, __u32 shape, __u32 packets, __u32 bytes)
{
	__u32 slot = slots % SLOTS;
	struct counters *counters = counters_of(slot);
	struct last_seen *seen = last_seen_by(slot);
	__u32 device = device_of(slot);
	if (!counters || !device || (shape & CHECKSUMMED && lately(&seen->received_joined, false)))
		return TCX_NEXT;

	// A link that delivers trains leaves nothing to merge.
	bool merge = shape & GRO && shape & TCP_DATA && !lately(&seen->received_train, skb->gso_size);
	bool unmark = lately(&seen->received_marked, has_harmful_marks(skb, shape));
	__u32 engine = merge || unmark ? device_of(ENGINE_SLOT) : 0;
	if (unmark && !(engine && has_vxlan))
		return TCX_NEXT;

	if (shape & CHECKSUMMED && !checksum_is_right(skb)) {
		count(&counters->rx_bad_checksum, packets);
		return TCX_DROP;
	}
	if ((shape & (SET_CE | SET_ECT_1) && !mark_ecn(skb, shape)) || !(unmark ? readdress(skb, shape) : strip(skb, shape))) {
		count(&counters->rx_dropped, packets);
		return TCX_DROP;
	}
	count_on_path(slots / SLOTS, false, packets, bytes);
	if (shape & CHECKSUMMED)
		count(&counters->rx_checksummed, packets);
	if (!engine)
		return deliver(skb, device, counters, packets, bytes);

	count(&counters->rx_into_engine, packets);
	if (seen->tap != (shape & TAP))
		seen->tap = shape & TAP;
	set_received_step(skb, slot, unmark ? TO_DECAPSULATE : TO_DELIVER, shape % GRO_LISTS);
	if (!merge)
		return bpf_redirect_peer(engine, 0);
	skb->queue_mapping = bpf_get_smp_processor_id() + 1; // a queue for each CPU; 0 means unset
	return bpf_redirect(engine, 0);
}
