// SPDX-License-Identifier: MIT OR GPL-2.0-only
// A datagram of a kernel tunnel, and what it carries.
#pragma once

#include "offload.h"
#include "state.h"

#define MAX_TAGS 8
#define TUNNEL_HEADER_LEN (PLAIN_WORDS * 4)

// A control message starts with this Geneve header, also on a VXLAN port. There it reads as a header whose VNI is not valid.
#define CONTROL_WORD 0x008088b5

#define GENEVE_OPTION_WORDS 0x3f000000
#define GPE_HAS_PROTOCOL 0x04000000
enum { GPE_IPV4 = 1, GPE_IPV6, GPE_ETHERNET };

struct datagram {
	struct outer out;
	struct inner in; // its version is 0 for anything but IP
	__u32 payload;	 // where the base tunnel header ends
	__u32 frame;	 // where the inner Ethernet header starts, or 0
	__be32 ports;	 // the inner ones, or 0
	__be16 ether_type;
};

static __always_inline bool is_control(const struct datagram *d)
{
	return d->out.header[0] == bpf_htonl(CONTROL_WORD);
}

static __always_inline const void *in_place(struct __sk_buff *skb, const __u32 offset)
{
	return advance((void *)(long)skb->data, offset);
}

static __always_inline void copy_words(void *to, const void *from, const int count)
{
#pragma clang loop unroll(full)
	for (int i = 0; i < count; i++)
		((__u32 *)to)[i] = ((const volatile __u32 *)from)[i];
}

// read_plain reads the outer headers as if there were no extension headers. It fails for a packet that is too short for that.
static __always_inline bool read_plain(struct __sk_buff *skb, struct datagram *d)
{
	d->payload = ETH_HLEN + PLAIN_LEN;
	const void *outer = in_place(skb, ETH_HLEN);
	if (!lies_in_place(skb, outer, PLAIN_LEN))
		return !bpf_skb_load_bytes(skb, ETH_HLEN, &d->out, PLAIN_LEN);
	copy_words(&d->out, outer, PLAIN_LEN / 4);
	return true;
}

// read_own reads the headers of a UDP datagram that has no extension headers, as the kernel's tunnels send.
static __always_inline bool read_own(struct __sk_buff *skb, struct datagram *d)
{
	if (skb->protocol != bpf_htons(ETH_P_IPV6) || skb->vlan_present)
		return false;
	return read_plain(skb, d) && d->out.ip.nexthdr == IPPROTO_UDP;
}

static __always_inline __be16 vxlan_protocol(__u32 first_word)
{
	if (!(first_word & GPE_HAS_PROTOCOL) || (__u8)first_word == GPE_ETHERNET)
		return bpf_htons(ETH_P_TEB);
	if ((__u8)first_word == GPE_IPV4)
		return bpf_htons(ETH_P_IP);
	return (__u8)first_word == GPE_IPV6 ? bpf_htons(ETH_P_IPV6) : 0;
}

static __always_inline bool is_tag(__be16 ether_type)
{
	return ether_type == bpf_htons(ETH_P_8021Q) || ether_type == bpf_htons(ETH_P_8021AD);
}

// read_inner finds the inner IP header, if there is one.
static __noinline void read_inner(struct __sk_buff *skb, struct datagram *d, bool geneve)
{
	__u32 first_word = bpf_ntohl(d->out.header[0]);
	__u32 network = d->payload;
	if (geneve) {
		network += ((first_word & GENEVE_OPTION_WORDS) >> 24) * 4;
		d->ether_type = d->out.geneve.protocol;
	} else {
		d->ether_type = vxlan_protocol(first_word);
	}
	if (d->ether_type == bpf_htons(ETH_P_TEB)) {
		d->frame = network;
		network += ETH_HLEN;
		// A failed load leaves zeros.
		bpf_skb_load_bytes(skb, network - sizeof(d->ether_type), &d->ether_type, sizeof(d->ether_type));
#pragma clang loop unroll(full)
		for (int i = 0; i < MAX_TAGS && is_tag(d->ether_type); i++) {
			network += 4;
			bpf_skb_load_bytes(skb, network - sizeof(d->ether_type), &d->ether_type, sizeof(d->ether_type));
		}
	}
	if (!parse(skb, network, d->ether_type, &d->in))
		d->in.version = 0;
	else
		read_ports(skb, &d->in, &d->ports);
}

// read_usual_inner is read_inner for an untagged frame of plain IP, right behind the headers of read_plain. It fails for any other.
static __always_inline bool read_usual_inner(struct __sk_buff *skb, struct datagram *d, bool geneve)
{
	__u32 first_word = bpf_ntohl(d->out.header[0]);
	if (geneve ? (first_word & (GENEVE_OPTION_WORDS | 0xffff)) != ETH_P_TEB : first_word & GPE_HAS_PROTOCOL)
		return false;
	const __u32 frame = ETH_HLEN + PLAIN_LEN, network = frame + ETH_HLEN;
	const volatile struct ethhdr *ethernet = in_place(skb, frame);
	if (!lies_in_place(skb, (const void *)ethernet, ETH_HLEN + sizeof(struct iphdr) + sizeof(d->ports)))
		return false;
	const __be32 *ip = advance((const void *)ethernet, ETH_HLEN);
	struct inner *in = &d->in;
	__be32 ports;
	if (ethernet->h_proto == bpf_htons(ETH_P_IP)) {
		copy_words(in->words, ip, sizeof(in->v4) / 4);
		if (in->v4.version != 4 || in->v4.ihl != 5 || in->v4.frag_off & bpf_htons(0x3fff))
			return false;
		in->version = 4;
		in->protocol = in->v4.protocol;
		copy_words(&ports, advance(ip, sizeof(in->v4)), 1);
	} else if (ethernet->h_proto == bpf_htons(ETH_P_IPV6) && lies_in_place(skb, ip, sizeof(in->v6) + sizeof(ports))) {
		copy_words(in->words, ip, sizeof(in->v6) / 4);
		if (in->v6.version != 6 || is_extension(in->v6.nexthdr))
			return false;
		in->version = 6;
		in->protocol = in->v6.nexthdr;
		copy_words(&ports, advance(ip, sizeof(in->v6)), 1);
	} else {
		return false;
	}
	in->transport = network + plain_header_len(in);
	d->ports = has_ports(in->protocol) ? ports : 0;
	return true;
}

// measure_datagram counts a train as its segments, in the same way at both ends of a path.
static __always_inline void measure_datagram(struct __sk_buff *skb, const struct datagram *d, struct size *size)
{
	if (d->in.version && measure(skb, d->payload, &d->in, size))
		return;
	size->packets = skb->gso_size ? skb->gso_segs : 1;
	size->bytes = skb->len - d->payload;
}
