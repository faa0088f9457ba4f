// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Checksums, and the offload state of a packet. No helper reads that state, so these
// functions infer it from what the helpers refuse.
#pragma once

#include <linux/errno.h>

#include "outer.h"

// A packet is marked if the kernel knows it as a tunnel's (skb->encapsulation). A sender's marks
// survive a virtual link such as veth, and no helper clears them.
enum { MARKED = -EALREADY, UNMARKED = -EINVAL };

// probe_marks asks for an impossible encapsulation, which changes nothing. Any other result
// than these two means a packet that the helpers cannot resize.
static __always_inline int probe_marks(struct __sk_buff *skb)
{
	return bpf_skb_adjust_room(skb, 0, BPF_ADJ_ROOM_MAC,
				   BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 | BPF_F_ADJ_ROOM_ENCAP_L2(1));
}

// The values of skb->ip_summed.
enum summed { CHECKSUM_NONE, CHECKSUM_UNNECESSARY, CHECKSUM_COMPLETE, CHECKSUM_PARTIAL };

static __always_inline enum summed ip_summed(struct __sk_buff *skb)
{
	if (bpf_csum_level(skb, BPF_CSUM_LEVEL_QUERY) >= 0)
		return CHECKSUM_UNNECESSARY;
	bpf_csum_level(skb, BPF_CSUM_LEVEL_INC); // affects only NONE
	if (bpf_csum_level(skb, BPF_CSUM_LEVEL_QUERY) >= 0) {
		bpf_csum_level(skb, BPF_CSUM_LEVEL_DEC);
		return CHECKSUM_NONE;
	}
	return bpf_csum_update(skb, 0) >= 0 ? CHECKSUM_COMPLETE : CHECKSUM_PARTIAL;
}

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum >> 32) + (__u32)sum;
	sum = (sum >> 16) + (__u16)sum;
	sum = (sum >> 16) + (__u16)sum;
	return (sum >> 16) + sum;
}

static __always_inline __u64 sum_words(const void *words, const int count)
{
	__u64 sum = 0;
#pragma clang loop unroll(full)
	for (int i = 0; i < count; i++)
		sum += ((const __u32 *)words)[i];
	return sum;
}

static __always_inline __u64 sum_pseudo_header(const struct outer *out)
{
	return sum_words(&out->ip.saddr, ADDRESS_WORDS) + out->udp.len + bpf_htons(IPPROTO_UDP);
}

// sum_headers is all that the UDP checksum covers but the inner packet.
static __always_inline __u64 sum_headers(const struct outer *out, const int header_words)
{
	return sum_pseudo_header(out) + sum_words(&out->udp, sizeof(out->udp) / 4 + header_words);
}

// These three are for an inner packet whose IP header has no options.
static __always_inline __u32 plain_header_len(const struct inner *in)
{
	return in->version == 4 ? sizeof(in->v4) : sizeof(in->v6);
}

static __always_inline __u64 sum_plain_header(const struct inner *in)
{
	return in->version == 4 ? sum_words(in->words, sizeof(in->v4) / 4) : sum_words(in->words, sizeof(in->v6) / 4);
}

static __always_inline __u16 sum_inner_pseudo_header(const struct inner *in, __u16 transport_length)
{
	__u64 addresses = in->version == 4 ? sum_words(&in->v4.saddr, 2) : sum_words(&in->v6.saddr, ADDRESS_WORDS);
	return fold(addresses + bpf_htons(transport_length) + bpf_htons(in->protocol));
}

enum { UDP_CHECKSUM_AT = 6, TCP_CHECKSUM_AT = 16 };

// unfinished_checksum returns an inner TCP or UDP checksum field if that holds just its pseudo-header's sum, and otherwise -1.
// Once such a checksum is finished, its segment adds up to the negative of the field.
static __always_inline int unfinished_checksum(struct __sk_buff *skb, const struct inner *in)
{
	__u16 field = 0;
	bool tcp = in->protocol == IPPROTO_TCP;
	if (!tcp && in->protocol != IPPROTO_UDP)
		return -1;
	if (bpf_skb_load_bytes(skb, in->transport + (tcp ? TCP_CHECKSUM_AT : UDP_CHECKSUM_AT), &field, sizeof(field)))
		return -1;
	return field == sum_inner_pseudo_header(in, skb->len - in->transport) ? field : -1;
}

#define SUM_CHUNK 128

struct summing {
	struct __sk_buff *skb;
	__u64 sum;
	__u32 offset, end;
};

static long sum_chunk(__u32 round, struct summing *s)
{
	__be32 chunk[SUM_CHUNK / 4] = {};
	__u32 rest = s->end - s->offset;
	// A mask bounds the length even after a mispredicted branch, as the verifier demands without CAP_PERFMON.
	__u32 length = bounded((rest < SUM_CHUNK ? rest : SUM_CHUNK) - 1, SUM_CHUNK) + 1;
	if (!rest || bpf_skb_load_bytes(s->skb, s->offset, chunk, length))
		return 1;
	s->sum += (__u32)bpf_csum_diff(NULL, 0, chunk, sizeof(chunk), 0);
	s->offset += length;
	return 0;
}

// sum_between reads every byte from offset up to end.
__noinline int sum_between(struct __sk_buff *skb, __u32 offset, __u32 end)
{
	struct summing s = {.skb = skb, .offset = offset, .end = end};
	bpf_loop((end - offset) / SUM_CHUNK + 1, sum_chunk, &s, 0);
	return fold(s.sum);
}

static __always_inline int sum_from(struct __sk_buff *skb, __u32 offset)
{
	return sum_between(skb, offset, skb->len);
}
