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

#define SUM_CHUNK 128

struct summing {
	struct __sk_buff *skb;
	__u64 sum;
	__u32 offset;
};

static long sum_chunk(__u32 round, struct summing *s)
{
	__be32 chunk[SUM_CHUNK / 4] = {};
	__u32 rest = s->skb->len - s->offset;
	// A mask bounds the length even after a mispredicted branch, as the verifier demands without CAP_PERFMON.
	__u32 length = bounded((rest < SUM_CHUNK ? rest : SUM_CHUNK) - 1, SUM_CHUNK) + 1;
	if (!rest || bpf_skb_load_bytes(s->skb, s->offset, chunk, length))
		return 1;
	s->sum += (__u32)bpf_csum_diff(NULL, 0, chunk, sizeof(chunk), 0);
	s->offset += length;
	return 0;
}

// sum_from reads every byte from offset to the end of the packet.
__noinline int sum_from(struct __sk_buff *skb, __u32 offset)
{
	struct summing s = {.skb = skb, .offset = offset};
	bpf_loop(skb->len / SUM_CHUNK + 1, sum_chunk, &s, 0);
	return fold(s.sum);
}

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
