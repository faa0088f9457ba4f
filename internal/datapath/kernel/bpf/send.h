// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Encapsulation, at the tunnel device's egress.
#pragma once

#include "offload.h"
#include "siphash.h"
#include "handover.h"

#define LOOPBACK_IFINDEX 1

// is_looped spots the tunnel's own outer packets, routed back into it.
static __always_inline bool is_looped(const struct sender *t, const union tuple *flow, bool fragment)
{
	return flow->version == 6 && flow->protocol == IPPROTO_UDP &&
	       (fragment || flow->ports[1] == bpf_htons(t->id.port)) &&
	       same_words(flow->destination, t->id.remote, 4) && same_words(flow->source, t->id.local, 4);
}

// hash_flow, replace_entropy and apply_label are the three steps of datapath.Entry.Entropy.
static __always_inline __u32 hash_flow(const struct sender *t, union tuple *flow)
{
	if (t->label_mode == LABEL_ADDRESSES)
		flow->ports[0] = flow->ports[1] = flow->protocol = 0;
	return entropy_of(flow);
}

static __always_inline bool replace_entropy(__u32 slot, __u32 *entropy)
{
	__u32 key = slot;
	const volatile struct entropies *table = bpf_map_lookup_elem(&entropy_tables, &key);
	if (!table)
		return false;
	*entropy = table->values[bounded(*entropy % table->count, MAX_ENTROPIES)];
	return table->slot == slot;
}

static __always_inline __u32 apply_label(const struct sender *t, const struct inner *in, __u32 entropy)
{
	__u32 label = entropy & LABEL_MASK;
	if (t->label_mode == LABEL_INHERIT && in->version == 6)
		label = bpf_ntohl(in->words[0]) & LABEL_MASK ?: label;
	if (t->label_mode == LABEL_FIXED)
		label = t->fixed_label;
	return (entropy & ~LABEL_MASK) | label;
}

static __always_inline void fill_outer(struct outer *out, const struct sender *t, __u8 class, __u32 entropy, __u32 length)
{
	out->ip.payload_len = out->udp.len = bpf_htons(length - sizeof(out->ip));
	out->first_word = bpf_htonl(6 << 28 | ((class & t->class_mask) | t->class_set) << 20 | (entropy & LABEL_MASK));
	out->ip.nexthdr = IPPROTO_UDP;
	out->ip.hop_limit = t->hop_limit;
	__builtin_memcpy(&out->ip.saddr, t->id.local, 16);
	__builtin_memcpy(&out->ip.daddr, t->id.remote, 16);
	out->udp.source = bpf_htons(t->source_ports[bounded((entropy >> 20) % t->source_port_count, MAX_SOURCE_PORTS)]);
	out->udp.dest = bpf_htons(t->id.port);
	out->udp.check = 0;
	__builtin_memcpy(out->header, t->header, sizeof(out->header));
}

// look_up_route returns the link that a socket's packet with these headers would take, or 0.
static __noinline __u32 look_up_route(struct __sk_buff *skb, const struct outer *out, __u32 mark, __u32 next_hop[4])
{
	// Local packets count as coming from loopback. A lookup with an output link would be confined to it.
	struct bpf_fib_lookup route = {
		.family = AF_INET6,
		.l4_protocol = IPPROTO_UDP,
		.sport = out->udp.source,
		.dport = out->udp.dest,
		.ifindex = LOOPBACK_IFINDEX,
		.flowinfo = out->first_word & bpf_htonl(0x0fffffff),
	};
	__builtin_memcpy(route.ipv6_src, &out->ip.saddr, 16);
	__builtin_memcpy(route.ipv6_dst, &out->ip.daddr, 16);
	__builtin_memcpy(route.smac, &mark, sizeof(mark)); // newer headers name this place "mark"
	if (bpf_fib_lookup(skb, &route, sizeof(route), FIB_LOOKUP_SKIP_NEIGH | (mark ? FIB_LOOKUP_MARK : 0)))
		return 0;
	__builtin_memcpy(next_hop, route.ipv6_dst, 16);
	return route.ifindex;
}

// departure is where an outer packet goes.
struct departure {
	struct bpf_redir_neigh via;
	__u32 link, mark;
};

static __always_inline bool find_departure(struct __sk_buff *skb, const struct sender *t, const struct outer *out, struct departure *to)
{
	to->via.nh_family = AF_INET6;
	__builtin_memcpy(to->via.ipv6_nh, t->next_hop, 16);
	to->mark = t->mark;
	to->link = t->underlay ?: look_up_route(skb, out, to->mark, to->via.ipv6_nh);
	return to->link;
}

// Without its inner hash, a packet takes the member of a bond that a probe with its headers takes.
static __always_inline int transmit(struct __sk_buff *skb, struct departure *to)
{
	reset_metadata(skb, to->mark);
	return bpf_redirect_neigh(to->link, &to->via, sizeof(to->via), 0);
}

// is_for must follow the last read of t: see state.h.
static __always_inline bool is_for(const struct sender *t, __u32 slot)
{
	asm volatile("" ::: "memory");
	return t->slot == slot;
}

// write_headers fills the room that was made. It leaves a blank link header in front:
// bpf_redirect_neigh replaces that, but refuses a multicast one.
static __always_inline bool write_headers(struct __sk_buff *skb, const struct outer *out, bool keyed, const struct ethhdr *frame)
{
	static const struct ethhdr blank;
	__u32 length = outer_len(keyed);
	if (frame ? bpf_skb_store_bytes(skb, ETH_HLEN + length, frame, ETH_HLEN, 0) ||
			    bpf_skb_store_bytes(skb, 0, &blank, ETH_HLEN, 0)
		  : bpf_skb_change_head(skb, ETH_HLEN, 0))
		return false;
	return !bpf_skb_store_bytes(skb, ETH_HLEN, out, length, 0);
}

// draft is everything that encapsulate builds on the stack.
struct draft {
	union tuple flow;
	struct inner in;
	struct outer out;
	struct departure to;
	struct ethhdr frame; // blank for TUN
	__u32 network, path_slot;
};

// widen cannot shrink a packet to less than an IPv6 header, which it would with less than this inside.
#define MIN_WIDENED (2 * sizeof(struct ipv6hdr) - PLAIN_LEN)

// send_by_engine has a VXLAN device encapsulate a packet, and swap_headers do the rest.
static __always_inline int send_by_engine(struct __sk_buff *skb, __u32 slot, __u32 entropy, __u32 wants, __u8 protocol)
{
	__u32 engine = device_of(ENGINE_SLOT);
	if (!engine || !has_vxlan || skb->len < MIN_WIDENED || probe_marks(skb) != UNMARKED)
		return TCX_NEXT;

	// The device finishes the outer checksum only if the inner one is unfinished. Otherwise it would leave
	// the work to the NIC, at an offset that no helper can move, so swap_headers does that work.
	bool partial = protocol != IPPROTO_SCTP && ip_summed(skb) == CHECKSUM_PARTIAL;
	if (!partial && skb->len >= TRAIN_LIMIT)
		return TCX_NEXT;
	if (!partial && !skb->gso_size)
		wants &= ~WANT_CHECKSUM;

	if (!(wants & WANT_ETHERNET)) {
		__be16 ether_type = skb->protocol;
		if (bpf_skb_change_head(skb, ETH_HLEN, 0))
			return TCX_NEXT;
		bpf_skb_store_bytes(skb, ETH_HLEN - sizeof(ether_type), &ether_type, sizeof(ether_type), 0); // the room is ours
	}
	set_step(skb, slot, TO_ENCAPSULATE);
	set_mark_and_queue(skb, wants);
	bpf_set_hash(skb, entropy);
	return bpf_redirect(engine, BPF_F_INGRESS);
}

static __always_inline int send_directly(struct __sk_buff *skb, struct draft *d, bool tap, bool keyed)
{
	// This refuses, and leaves whole, a packet that is already encapsulated.
	__u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 | BPF_F_ADJ_ROOM_ENCAP_L4_UDP;
	if (tap)
		flags |= BPF_F_ADJ_ROOM_ENCAP_L2_ETH | BPF_F_ADJ_ROOM_ENCAP_L2(ETH_HLEN);
	if (bpf_skb_adjust_room(skb, outer_len(keyed) + (tap ? ETH_HLEN : 0), BPF_ADJ_ROOM_MAC, flags))
		return TCX_NEXT;
	forget_route(skb);
	return write_headers(skb, &d->out, keyed, tap ? &d->frame : NULL) ? transmit(skb, &d->to) : TCX_DROP;
}

// sum_unfinished returns what a packet will add up to once its checksum is finished, or -1 if that is not known.
static __noinline int sum_unfinished(struct __sk_buff *skb, const struct draft *d)
{
	const struct inner *in = &d->in;
	int field = unfinished_checksum(skb, in);
	if (field < 0 || in->transport != d->network + plain_header_len(in))
		return -1;
	return fold(sum_words(&d->frame, ETH_HLEN / 4) + d->frame.h_proto + sum_plain_header(in) + (__u16)~field);
}

static __noinline void set_checksum(struct outer *out, bool keyed, __u16 inner_sum)
{
	__u64 option = keyed ? sum_words(&out->header[PLAIN_WORDS], KEYED_WORDS - PLAIN_WORDS) : 0;
	out->udp.check = (__u16)~fold(sum_headers(out, PLAIN_WORDS) + option + inner_sum) ?: 0xffff;
}

// fill_own_checksum calculates the outer checksum of a single packet, if it can. Its parts are
// called side by side, because older kernels allow 512 bytes of stack for a whole chain of calls.
static __always_inline bool fill_own_checksum(struct __sk_buff *skb, struct draft *d, bool keyed)
{
	int inner_sum = ip_summed(skb) == CHECKSUM_PARTIAL ? sum_unfinished(skb, d) : sum_from(skb, 0);
	if (inner_sum >= 0)
		set_checksum(&d->out, keyed, inner_sum);
	return inner_sum >= 0;
}

// must_follow reports whether a packet takes the engine: because it needs to, or lest it overtake one that this CPU has sent there.
// One that was lost there leaves the count wrong, so that is cleared once no packet has needed the engine for a while.
static __always_inline bool must_follow(struct last_seen *seen, struct counters *counters, bool needs_engine)
{
	if (!needs_engine && !counters->tx_in_engine)
		return false;
	if (lately(&seen->sent_by_engine, needs_engine))
		return true;
	counters->tx_in_engine = 0;
	return false;
}

// encapsulate's stub passes the tunnel's slot.
SEC("tc")
int encapsulate(struct __sk_buff *skb)
{
	__u32 slot = stub_argument(skb), key = slot;
	const struct sender *t = bpf_map_lookup_elem(&senders, &key);
	if (!t || t->paused || suspended() || skb->vlan_present || !device_of(slot))
		return TCX_NEXT;

	struct draft d = {};
	bool tap = t->tap, keyed = t->keyed, checksummed = t->checksummed;
	__be16 ether_type = skb->protocol;
	if (tap && (bpf_skb_load_bytes(skb, 0, &d.frame, ETH_HLEN) || d.frame.h_proto != ether_type))
		return TCX_NEXT;

	struct size size;
	d.network = tap ? ETH_HLEN : 0;
	if (!parse(skb, d.network, ether_type, &d.in) || !measure(skb, 0, &d.in, &size) ||
	    outer_len(keyed) + size.longest > t->path_mtu)
		return TCX_NEXT;

	read_flow(skb, &d.in, &d.flow);
	if (is_looped(t, &d.flow, d.in.fragment))
		return TCX_NEXT;

	__u32 entropy = hash_flow(t, &d.flow);
	if (t->has_entropies && !replace_entropy(slot, &entropy))
		return TCX_NEXT;
	entropy = apply_label(t, &d.in, entropy);

	__u32 length = outer_len(keyed) + skb->len;
	fill_outer(&d.out, t, traffic_class(&d.in), entropy, length);
	if (!tap)
		d.out.geneve.protocol = ether_type;
	d.path_slot = t->path_slot;
	struct counters *counters = counters_of(slot);
	if (!counters || !find_departure(skb, t, &d.out, &d.to) || !is_for(t, slot))
		return TCX_NEXT;

	// A train too long for the outer length fields, as BIG TCP makes, must be segmented first.
	bool needs_engine = length - sizeof(d.out.ip) > 0xffff || (checksummed && (skb->gso_size || !fill_own_checksum(skb, &d, keyed)));
	int verdict;
	if (must_follow(last_seen_by(slot), counters, needs_engine)) {
		__u32 wants = SENDING | (tap ? WANT_ETHERNET : 0) | (checksummed ? WANT_CHECKSUM : 0);
		verdict = send_by_engine(skb, slot, entropy, wants, d.in.protocol);
		if (verdict != TCX_NEXT)
			count(&counters->tx_in_engine, size.packets);
	} else {
		verdict = send_directly(skb, &d, tap, keyed);
	}
	if (verdict == TCX_DROP) {
		count(&counters->tx_dropped, size.packets);
	} else if (verdict != TCX_NEXT) {
		count(&counters->tx_packets, size.packets);
		count(&counters->tx_bytes, size.bytes);
		count_on_path(d.path_slot, true, size.packets, size.bytes);
	}
	return verdict;
}
