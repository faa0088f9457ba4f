// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The engine does the three things that eBPF cannot. It is a private network namespace, with
// VXLAN devices in it, behind a veth pair whose near end is in the host's namespace.
//
//	merge TCP:          decapsulate → near → far: GRO → near → tunnel device
//	clear tunnel marks: decapsulate → far → UDP → VXLAN device → near → tunnel device
//	checksum a train:   encapsulate → near → far → VXLAN device → far → near: swap headers → underlay
//
// Only a packet that near transmits meets GRO, and near must lack TSO for that. So the
// others cross from its ingress, with bpf_redirect_peer.
#pragma once

#include "send.h"

// widen makes room for the tag option, and keeps the transport offset on the UDP header, where a
// NIC looks for it. That offset moves only while it equals the network offset.
static __always_inline bool widen(struct __sk_buff *skb)
{
	const int ip_len = sizeof(struct ipv6hdr);
	return !bpf_skb_adjust_room(skb, -ip_len, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO) &&
	       !bpf_skb_adjust_room(skb, OPTION_LEN, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO) &&
	       !bpf_skb_change_head(skb, ip_len, 0);
}

// fill_checksum gives out the checksum that old had from the VXLAN device, or else calculates one if asked.
static __always_inline void fill_checksum(struct __sk_buff *skb, struct outer *out, const struct outer *old, bool wanted)
{
	if (skb->gso_size) {
		// Segmentation adds each segment's bytes to this.
		if (old->udp.check)
			out->udp.check = fold(sum_pseudo_header(out));
		return;
	}
	if (!old->udp.check && !wanted)
		return;
	// A right checksum makes the headers' sum the negative of the inner packet's.
	__u16 inner = old->udp.check ? ~fold(sum_headers(old, PLAIN_WORDS)) : sum_from(skb, ETH_HLEN + PLAIN_LEN);
	out->udp.check = (__u16)~fold(sum_headers(out, KEYED_WORDS) + inner) ?: 0xffff;
}

// swap_headers replaces the headers that a VXLAN device wrote with the tunnel's.
static __always_inline bool swap_headers(struct __sk_buff *skb, __u32 slot, struct departure *to)
{
	const struct sender *t = bpf_map_lookup_elem(&senders, &slot);
	struct outer old = {}, out;
	__be32 first = 0;
	if (!t || bpf_skb_load_bytes(skb, ETH_HLEN, &old, PLAIN_LEN))
		return false;
	bool tap = t->tap, keyed = t->keyed, checksummed = t->checksummed;
	if (bpf_skb_load_bytes(skb, ETH_HLEN + PLAIN_LEN + (tap ? ETH_HLEN : 0), &first, sizeof(first)))
		return false;

	bool ipv4 = bpf_ntohl(first) >> 28 == 4;
	fill_outer(&out, t, bpf_ntohl(first) >> (ipv4 ? 16 : 20), skb->hash, skb->len - ETH_HLEN + (keyed ? OPTION_LEN : 0));
	if (!tap)
		out.geneve.protocol = ipv4 ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
	if (!find_departure(skb, t, &out, to) || !is_for(t, slot))
		return false;

	fill_checksum(skb, &out, &old, checksummed);
	if (keyed && !widen(skb))
		return false;
	return !bpf_skb_store_bytes(skb, ETH_HLEN, &out, outer_len(keyed), 0);
}

static __always_inline int drop_sent(struct __sk_buff *skb, __u32 slot)
{
	struct counters *counters = counters_of(slot);
	if (counters)
		count(&counters->tx_dropped, skb->gso_segs ?: 1);
	return TCX_DROP;
}

static __always_inline void note_sent_on(struct __sk_buff *skb, __u32 slot)
{
	struct counters *counters = counters_of(slot);
	if (counters)
		count(&counters->tx_in_engine, -(__u64)(skb->gso_segs ?: 1));
}

// leave_engine hands a received packet to its device. The daemon counts as lost whatever entered and does not get here.
static __noinline int leave_engine(struct __sk_buff *skb, __u32 slot)
{
	struct counters *counters = counters_of(slot);
	__u32 device = device_of(slot);
	if (!counters || !device)
		return TCX_DROP;
	__u32 network = skb->mark & UNFRAMED ? 0 : ETH_HLEN, start = last_seen_by(slot)->tap ? 0 : network;
	struct size size = {1, skb->len - start};
	struct inner in = {};
	if (skb->gso_size && parse(skb, network, skb->protocol, &in))
		measure(skb, start, &in, &size);
	count(&counters->rx_out_of_engine, size.packets);
	return deliver(skb, device, counters, size.packets, size.bytes);
}

SEC("tc")
int near_ingress(struct __sk_buff *skb)
{
	__u32 slot = skb->tc_index % SLOTS;
	if (slot == ENGINE_SLOT)
		return TCX_DROP; // not ours
	switch (skb->tc_index / SLOTS) {
	case TO_ENCAPSULATE:
		return bpf_redirect_peer(skb->ifindex, 0);
	case TO_TRANSMIT: {
		struct departure to;
		note_sent_on(skb, slot);
		return swap_headers(skb, slot, &to) ? transmit(skb, &to) : drop_sent(skb, slot);
	}
	default:
		return leave_engine(skb, slot);
	}
}

// far_ingress runs on every link in the private namespace.
SEC("tc")
int far_ingress(struct __sk_buff *skb)
{
	// The veth pair clears the mark of whatever the near end transmits, so SENDING cannot come from the host.
	if (skb->ifindex == FAR_INDEX && !(skb->mark & SENDING) && !recover_step(skb))
		return TCX_DROP; // other programs on the host may send on any link that they find
	__u32 slot = skb->tc_index % SLOTS;
	if (slot == ENGINE_SLOT)
		return TCX_DROP;
	switch (skb->tc_index / SLOTS) {
	case TO_DECAPSULATE:
		set_step(skb, slot, TO_DELIVER);
		bpf_skb_change_type(skb, PACKET_HOST);
		return TCX_NEXT;
	case TO_ENCAPSULATE: {
		static const struct bpf_tunnel_key key = {
			.local_ipv6 = {bpf_htonl(ENGINE_PREFIX), 0, 0, bpf_htonl(1)},
			.remote_ipv6 = {bpf_htonl(ENGINE_PREFIX), 0, 0, bpf_htonl(2)},
			.tunnel_ttl = 1,
		};
		__u64 flags = BPF_F_TUNINFO_IPV6 | (skb->mark & WANT_CHECKSUM ? 0 : BPF_F_ZERO_CSUM_TX);
		if (bpf_skb_set_tunnel_key(skb, (void *)&key, sizeof(key), flags))
			return drop_sent(skb, slot);
		set_step(skb, slot, TO_TRANSMIT);
		return bpf_redirect(skb->mark & WANT_ETHERNET ? VXLAN_INDEX : GPE_INDEX, 0);
	}
	default:
		skb->mark = skb->ifindex == GPE_INDEX ? UNFRAMED : 0;
		return bpf_redirect_peer(FAR_INDEX, 0);
	}
}
