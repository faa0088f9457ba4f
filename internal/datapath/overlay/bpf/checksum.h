// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The outer checksum of a packet that is being sent. bpf_l4_csum_replace cannot be used
// for it, because it corrupts the field while an inner checksum is still to be offloaded.
#pragma once

#include "datagram.h"
#include "offload.h"

#define UDP_AT (ETH_HLEN + sizeof(struct ipv6hdr))

static __always_inline bool store_checksum(struct __sk_buff *skb, __u64 sum)
{
	__u16 check = (__u16)~fold(sum) ?: 0xffff;
	return !bpf_skb_store_bytes(skb, UDP_AT + UDP_CHECKSUM_AT, &check, sizeof(check), 0);
}

static __always_inline int unfinished_inner_checksum(struct __sk_buff *skb, const struct datagram *d)
{
	return d->in.version ? unfinished_checksum(skb, &d->in) : -1;
}

// add_checksum fills in a zero checksum. It fails for a train, and where the NIC is yet to finish a checksum that cannot be found.
static __always_inline bool add_checksum(struct __sk_buff *skb, const struct datagram *d)
{
	if (skb->gso_size && skb->gso_segs != 1)
		return false;
	__u64 sum = sum_pseudo_header(&d->out);
	__u32 end = skb->len;
	if (ip_summed(skb) == CHECKSUM_PARTIAL) {
		int inner = unfinished_inner_checksum(skb, d);
		if (inner < 0)
			return false;
		sum += (__u16)~inner;
		end = d->in.transport;
	}
	return store_checksum(skb, sum + (__u16)sum_between(skb, UDP_AT, end));
}

// set_source_port keeps the checksum right.
static __always_inline void set_source_port(struct __sk_buff *skb, struct datagram *d, __be16 port)
{
	struct udphdr *udp = &d->out.udp;
	// Segmentation or the NIC adds the ports to a field that holds just the pseudo-header's sum.
	bool finished = udp->check && !skb->gso_size;
	if (finished && udp->check == fold(sum_pseudo_header(&d->out)) && ip_summed(skb) == CHECKSUM_PARTIAL) {
		// Once in 65,536 packets both checksums look unfinished. Only one is, so the port has to stay.
		if (unfinished_inner_checksum(skb, d) >= 0)
			return;
		finished = false;
	}
	if (bpf_skb_store_bytes(skb, UDP_AT, &port, sizeof(port), 0))
		return;
	if (finished)
		store_checksum(skb, (__u64)(__u16)~udp->check + (__u16)~udp->source + port);
	udp->source = port;
}
