// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Which tunnel, if any, a received packet belongs to.
#pragma once

#include "state.h"

static __always_inline bool is_whole_datagram(struct __sk_buff *skb, const struct outer *out)
{
	return out->ip.nexthdr == IPPROTO_UDP && out->ip.version == 6 &&
	       out->udp.len == out->ip.payload_len && ETH_HLEN + sizeof(out->ip) + bpf_ntohs(out->udp.len) == skb->len;
}

static __always_inline bool is_link_local(const struct in6_addr *address)
{
	return (address->in6_u.u6_addr32[0] & bpf_htonl(0xffc00000)) == bpf_htonl(0xfe800000);
}

static __always_inline __u32 scope_of(struct __sk_buff *skb, const struct outer *out)
{
	__u32 link = skb->ifindex, vrf = stub_argument(skb);
	asm volatile("" : "+r"(link), "+r"(vrf)); // or clang reads either field through one pointer, which the verifier refuses
	return is_link_local(&out->ip.saddr) || is_link_local(&out->ip.daddr) ? link : vrf;
}

static __always_inline __u32 vni_of(const struct outer *out)
{
	return bpf_ntohl(out->header[1]) >> 8;
}

// find_receiver looks up a digest of the packet's identity. The kernel is slow to hash and compare long keys.
static __always_inline const struct receiver *find_receiver(struct __sk_buff *skb, const struct outer *out)
{
	__u64 digest = 0;
#pragma clang loop unroll(full)
	for (int i = 0; i < ADDRESS_WORDS; i++)
		digest = mix(digest, ((const __be32 *)&out->ip.saddr)[i]);
	digest = mix(mix(digest, vni_of(out)), bpf_ntohs(out->udp.dest));
	asm volatile("" : "+r"(digest)); // or clang holds every word until the scope is known
	digest = mix(digest, scope_of(skb, out));
	return bpf_map_lookup_elem(&receivers, &digest);
}

// belongs_to must follow the last read of t: see state.h.
// It also refuses a packet whose identity merely has the same digest.
static __always_inline bool belongs_to(struct __sk_buff *skb, const struct outer *out, const struct receiver *t)
{
	asm volatile("" ::: "memory");
	return same_words(t->id.remote, &out->ip.saddr, ADDRESS_WORDS) && t->id.vni == vni_of(out) &&
	       t->id.port == bpf_ntohs(out->udp.dest) && t->id.scope == scope_of(skb, out);
}

// is_expected wants a kind of checksum that the tunnel takes, and the tunnel's own header,
// bit for bit but for a TUN packet's protocol.
static __always_inline bool is_expected(const struct outer *out, const struct receiver *t, bool tap, bool keyed)
{
	if (out->udp.check ? !t->takes_checksummed : !t->takes_zero)
		return false;
	__be32 first = out->header[0] & (tap ? ~0 : bpf_htonl(0xffff0000));
	if (first != t->headers[0][0] || out->header[1] != t->headers[0][1])
		return false;
	const __be32 *option = &out->header[PLAIN_WORDS];
	return !keyed || same_words(option, &t->headers[0][PLAIN_WORDS], KEYED_WORDS - PLAIN_WORDS) ||
	       same_words(option, &t->headers[1][PLAIN_WORDS], KEYED_WORDS - PLAIN_WORDS);
}
