// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Inner packets. This mirrors internal/wire/packet, and a test holds the two together.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_EXTENSIONS 8
#define JUMBO_OPTION_LEN 8
#define LABEL_MASK 0xfffff

enum { NOT_ECT, ECT_1, ECT_0, CE, ECN_MASK = 3 };

struct inner {
	union {
		struct iphdr v4;
		struct ipv6hdr v6;
		__be32 words[10];
	};
	__u32 transport; // from the start of the skb
	__u8 version;
	__u8 protocol;
	bool fragment;
};

// The layout of packet.Tuple.
union tuple {
	struct {
		__be32 source[4], destination[4];
		__be16 ports[2];
		__u8 protocol, version;
	};
	__u64 words[5];
};

static __always_inline bool parse_ipv4(struct __sk_buff *skb, __u32 network, struct inner *in)
{
	if (bpf_skb_load_bytes(skb, network, &in->v4, sizeof(in->v4)) || in->v4.version != 4)
		return false;
	in->version = 4;
	in->protocol = in->v4.protocol;
	in->fragment = in->v4.frag_off & bpf_htons(0x3fff);
	in->transport = network + in->v4.ihl * 4;
	return in->v4.ihl >= 5 && in->transport <= skb->len;
}

static __always_inline bool is_extension(__u8 next)
{
	return next == IPPROTO_HOPOPTS || next == IPPROTO_ROUTING || next == IPPROTO_FRAGMENT ||
	       next == IPPROTO_DSTOPTS;
}

static __always_inline bool parse_ipv6(struct __sk_buff *skb, __u32 network, struct inner *in)
{
	if (bpf_skb_load_bytes(skb, network, &in->v6, sizeof(in->v6)) || in->v6.version != 6)
		return false;
	in->version = 6;
	in->protocol = in->v6.nexthdr;
	in->transport = network + sizeof(in->v6);
#pragma clang loop unroll(full)
	for (int i = 0; i < MAX_EXTENSIONS; i++) {
		struct ipv6_opt_hdr extension = {};
		if (!is_extension(in->protocol) ||
		    bpf_skb_load_bytes(skb, in->transport, &extension, sizeof(extension)))
			break;
		bool fragment = in->protocol == IPPROTO_FRAGMENT;
		__u32 end = in->transport + 8 + (fragment ? 0 : extension.hdrlen * 8);
		if (end > skb->len)
			break;
		in->protocol = extension.nexthdr;
		in->transport = end;
		if (fragment) {
			in->fragment = true;
			break;
		}
	}
	return true;
}

// parse fills a zeroed inner, and reports whether an IP packet of that EtherType starts at network.
static __always_inline bool parse(struct __sk_buff *skb, __u32 network, __be16 ether_type, struct inner *in)
{
	if (ether_type == bpf_htons(ETH_P_IP))
		return parse_ipv4(skb, network, in);
	return ether_type == bpf_htons(ETH_P_IPV6) && parse_ipv6(skb, network, in);
}

static __always_inline bool has_ports(__u8 protocol)
{
	return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_DCCP ||
	       protocol == IPPROTO_SCTP || protocol == IPPROTO_UDPLITE;
}

// name_flow fills a zeroed tuple, but for its ports.
static __always_inline void name_flow(const struct inner *in, union tuple *flow)
{
	if (in->version == 4) {
		flow->source[0] = in->v4.saddr;
		flow->destination[0] = in->v4.daddr;
	} else {
		__builtin_memcpy(flow->source, &in->v6.saddr, 16);
		__builtin_memcpy(flow->destination, &in->v6.daddr, 16);
	}
	flow->protocol = in->protocol;
	flow->version = in->version;
}

// read_ports leaves zeros if the packet has none.
static __always_inline void read_ports(struct __sk_buff *skb, const struct inner *in, void *ports)
{
	if (has_ports(in->protocol) && !in->fragment)
		bpf_skb_load_bytes(skb, in->transport, ports, 2 * sizeof(__be16));
}

static __always_inline void read_flow(struct __sk_buff *skb, const struct inner *in, union tuple *flow)
{
	name_flow(in, flow);
	read_ports(skb, in, flow->ports);
}

static __always_inline __u8 traffic_class(const struct inner *in)
{
	return in->version == 4 ? in->v4.tos : bpf_ntohl(in->words[0]) >> 20;
}

// set_ecn edits the first three words of an IP header.
static __always_inline void set_ecn(__be32 words[3], bool ipv4, __u32 ecn)
{
	__u32 before = bpf_ntohl(words[0]);
	if (!ipv4) {
		words[0] = bpf_htonl((before & ~(ECN_MASK << 20)) | ecn << 20);
		return;
	}
	// An incremental update (RFC 1624) keeps a damaged header's checksum wrong.
	__be16 *check = &((struct iphdr *)words)->check;
	__u32 after = (before & ~(ECN_MASK << 16)) | ecn << 16;
	__u32 sum = (__u16)~bpf_ntohs(*check) + (~before >> 16) + (after >> 16);
	sum = (sum >> 16) + (sum & 0xffff);
	words[0] = bpf_htonl(after);
	*check = bpf_htons((__u16) ~(sum + (sum >> 16)));
}

// size is what an inner packet comes to on a wire, where a large one is cut into segments.
struct size {
	__u32 packets, bytes, longest;
};

// measure sizes the packet or frame at start. It fails for a large one that is not TCP or UDP.
static __always_inline bool measure(struct __sk_buff *skb, __u32 start, const struct inner *in, struct size *size)
{
	__u32 length = skb->len - start, segment = skb->gso_size;
	*size = (struct size){1, length, length};
	if (!segment)
		return true;

	__u32 headers = in->transport - start;
	// A train of over 64 KiB has a jumbo option, which its segments will not.
	if (in->version == 6 && !in->v6.payload_len && in->v6.nexthdr == IPPROTO_HOPOPTS) {
		headers -= JUMBO_OPTION_LEN;
		length -= JUMBO_OPTION_LEN;
		size->bytes = length;
	}
	__u8 data_offset = 0;
	if (in->protocol == IPPROTO_UDP)
		headers += sizeof(struct udphdr);
	else if (in->protocol == IPPROTO_TCP && !bpf_skb_load_bytes(skb, in->transport + 12, &data_offset, 1))
		headers += (data_offset >> 4) * 4;
	else
		return false;
	if (length > headers + segment) {
		size->packets = (length - headers + segment - 1) / segment;
		size->bytes += (size->packets - 1) * headers;
		size->longest = headers + segment;
	}
	return true;
}
