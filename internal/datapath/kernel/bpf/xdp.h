// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The optional program in the underlay's driver. It strips the outer headers from TCP in TUN tunnels, so that the link's own GRO
// merges it, and no packet needs the engine. It leaves a made-up link header, by which the tc program knows where to deliver.
// Whatever it passes on unchanged, the tc program takes as usual.
#pragma once

#include "admit.h"
#include "deliver.h"

// The underlay links that have the program, by index.
struct xdp_link {
	__u8 mac[ETH_ALEN];
	bool veth;
	bool paused;
	__u32 vrf;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 256);
	__type(key, __u32);
	__type(value, struct xdp_link);
} xdp_links SEC(".maps");

// GRO merges only frames whose link headers are equal, so this one keeps tunnels and paths apart.
struct stripped {
	__u64 marker;
	__u16 slot;
	__u16 path_slot; // with WAS_CHECKSUMMED
	__be16 ether_type;
} __attribute__((packed));

#define WAS_CHECKSUMMED SLOTS

// A secret of this host. The program also drops every frame that arrives with it.
volatile const __u64 stripped_marker;

// deliver_stripped is the tc program's part.
static __noinline int deliver_stripped(struct __sk_buff *skb)
{
	struct stripped header = {};
	__u32 link = skb->ifindex;
	if (!bpf_map_lookup_elem(&xdp_links, &link) || bpf_skb_load_bytes(skb, 0, &header, sizeof(header)))
		return TCX_NEXT;
	struct counters *counters = counters_of(header.slot);
	__u32 device = device_of(header.slot);
	if (!counters || !device)
		return TCX_DROP;
	struct size size = measure_received(skb, ETH_HLEN, ETH_HLEN);
	count_on_path(header.path_slot, false, size.packets, size.bytes);
	count(&counters->rx_stripped, size.packets);
	if (header.path_slot & WAS_CHECKSUMMED)
		count(&counters->rx_checksummed, size.packets);
	return deliver(skb, device, counters, size.packets, size.bytes);
}

#define SUM_BLOCK 128
#define MAX_SUM_BLOCKS 32 // A driver gives XDP at most a page in one piece.

// Sums of 64-bit words need no carry if their upper halves are also summed apart.
struct wide_sum {
	__u64 whole, upper;
};

static __always_inline void add_block(struct wide_sum *sum, const __u64 *block)
{
#pragma clang loop unroll(full)
	for (int i = 0; i < SUM_BLOCK / 8; i++) {
		__u64 word = ((const volatile __u64 *)block)[i];
		sum->whole += word;
		sum->upper += word >> 32;
		asm volatile("" : "+r"(sum->whole), "+r"(sum->upper)); // or clang loads all first, and spills them
	}
}

// sum_payload returns the folded sum of the length bytes that follow a plain tunnel header, or -1.
__noinline int sum_payload(struct xdp_md *frame, __u32 length)
{
	const void *at = (void *)(long)frame->data + ETH_HLEN + PLAIN_LEN, *end = (void *)(long)frame->data_end;
	struct wide_sum sum = {};
	__u64 rest[SUM_BLOCK / 8] = {};
	__u32 rest_length = bounded(length, SUM_BLOCK);
	if (length > MAX_SUM_BLOCKS * SUM_BLOCK ||
	    (rest_length && bpf_xdp_load_bytes(frame, ETH_HLEN + PLAIN_LEN + length - rest_length, rest, bounded(rest_length - 1, SUM_BLOCK) + 1)))
		return -1;
	add_block(&sum, rest);
	// Without CAP_PERFMON, older kernels refuse a loop, which misprediction could keep going.
#pragma clang loop unroll_count(MAX_SUM_BLOCKS)
	for (int i = 0; i < MAX_SUM_BLOCKS; i++) {
		if (at + SUM_BLOCK > end)
			break;
		add_block(&sum, at);
		at = advance(at, SUM_BLOCK);
	}
	return fold(sum.whole - (sum.upper << 32) + sum.upper);
}

// candidate is what strip_early learns of a packet.
struct candidate {
	struct outer out;
	struct inner in;
	bool keyed, veth;
};

// read_segment wants TCP that fills the rest of the frame, behind an IP header with no options.
static __always_inline bool read_segment(struct xdp_md *frame, struct candidate *c)
{
	struct inner *in = &c->in;
	__u32 network = ETH_HLEN + outer_len(c->keyed);
	__u32 length = ETH_HLEN + sizeof(c->out.ip) + bpf_ntohs(c->out.udp.len) - network;
	if (bpf_xdp_load_bytes(frame, network, in->words, sizeof(in->words)))
		return false;
	in->protocol = IPPROTO_TCP;
	if (c->out.geneve.protocol == bpf_htons(ETH_P_IP)) {
		in->version = 4;
		in->transport = network + sizeof(in->v4);
		return in->v4.version == 4 && in->v4.ihl == 5 && in->v4.protocol == IPPROTO_TCP &&
		       !(in->v4.frag_off & bpf_htons(0x3fff)) && bpf_ntohs(in->v4.tot_len) == length;
	}
	in->version = 6;
	in->transport = network + sizeof(in->v6);
	return c->out.geneve.protocol == bpf_htons(ETH_P_IPV6) && in->v6.version == 6 && in->v6.nexthdr == IPPROTO_TCP &&
	       bpf_ntohs(in->v6.payload_len) + sizeof(in->v6) == length;
}

// checksums_are_right trusts no NIC, whose verdict on the outer packet would pass for one on the inner.
// A right TCP checksum makes the segment's sum the negative of its pseudo-header's. That says what the whole
// payload must add up to, so one pass over it serves both checksums.
static __noinline bool checksums_are_right(struct xdp_md *frame, const struct candidate *c)
{
	const struct inner *in = &c->in;
	__u32 end = ETH_HLEN + sizeof(c->out.ip) + bpf_ntohs(c->out.udp.len);
	__u16 pseudo = sum_inner_pseudo_header(in, end - in->transport), field = 0;
	__u64 payload = sum_plain_header(in) + (__u16)~pseudo;
	if (c->keyed)
		payload += sum_words(&c->out.header[PLAIN_WORDS], KEYED_WORDS - PLAIN_WORDS);
	if ((c->out.udp.check && fold(sum_headers(&c->out, PLAIN_WORDS) + payload) != 0xffff) ||
	    bpf_xdp_load_bytes(frame, in->transport + TCP_CHECKSUM_AT, &field, sizeof(field)))
		return false;
	// Over veth, a segment from this machine's memory has only its pseudo-header's sum so far.
	if (c->veth && field == pseudo)
		return true;
	int sum = sum_payload(frame, end - ETH_HLEN - PLAIN_LEN);
	return sum >= 0 && fold(payload + (__u16)~sum) == 0xffff;
}

// admit_early fills in c and the header to leave, if the packet is one to strip.
static __noinline bool admit_early(struct xdp_md *frame, struct candidate *c, struct stripped *header)
{
	__u32 index = frame->ingress_ifindex;
	const struct xdp_link *link = bpf_map_lookup_elem(&xdp_links, &index);
	const struct ethhdr *eth = (void *)(long)frame->data;
	if (!link || link->paused || suspended() || (void *)(eth + 1) > (void *)(long)frame->data_end || eth->h_proto != bpf_htons(ETH_P_IPV6) ||
	    !same_words(eth->h_dest, link->mac, 1) || *(__u16 *)&eth->h_dest[4] != *(__u16 *)&link->mac[4])
		return false;
	const struct outer *out = &c->out;
	if (bpf_xdp_load_bytes(frame, ETH_HLEN, &c->out, sizeof(c->out)) || !is_whole_datagram(bpf_xdp_get_buff_len(frame), out))
		return false;
	__u32 scope = scope_of(out, index, link->vrf);
	const struct receiver *t = find_receiver(out, scope);
	// A packet keeps its sender's tunnel marks across veth, and only the engine clears them.
	if (!t || t->tap || !t->gro || (link->veth && t->forwards))
		return false;
	c->keyed = t->keyed;
	c->veth = link->veth;
	*header = (struct stripped){stripped_marker, t->slot, t->path_slot | (out->udp.check ? WAS_CHECKSUMMED : 0), out->geneve.protocol};
	return is_expected(out, t, false, c->keyed) && belongs_to(out, scope, t);
}

// strip_early takes a flow's every segment, with data or without, since one that it left would overtake those that wait in GRO.
SEC("xdp")
int strip_early(struct xdp_md *frame)
{
	const struct stripped *arrived = (void *)(long)frame->data;
	if ((void *)(arrived + 1) > (void *)(long)frame->data_end)
		return XDP_PASS;
	if (arrived->marker == stripped_marker)
		return XDP_DROP;

	struct candidate c = {};
	struct stripped header __attribute__((aligned(8))) = {};
	if (!admit_early(frame, &c, &header) || !read_segment(frame, &c))
		return XDP_PASS;
	__u32 mark = ecn_to_set(ecn_of(&c.out), traffic_class(&c.in) & ECN_MASK);
	if (mark == CANNOT_MARK || !checksums_are_right(frame, &c) || bpf_xdp_adjust_head(frame, outer_len(c.keyed)))
		return XDP_PASS;
	if (mark) {
		set_ecn(c.in.words, c.in.version == 4, mark == SET_CE ? CE : ECT_1);
		bpf_xdp_store_bytes(frame, ETH_HLEN, c.in.words, 3 * sizeof(*c.in.words)); // It was read from there.
	}
	bpf_xdp_store_bytes(frame, 0, &header, sizeof(header));
	return XDP_PASS;
}
