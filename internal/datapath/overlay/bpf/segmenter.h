// SPDX-License-Identifier: MIT OR GPL-2.0-only
// No helper can have a train's segments given checksums. The segmenter is a veth pair that takes no trains,
// so Linux cuts them up for it. Its far end is in a private namespace.
//
//	link's egress → near → far: add the checksum → near's ingress → link
//
// The far end takes no unfinished checksum either. So where one cannot be found, sending the packet back finishes it.
#pragma once

#include "egress.h"

enum outcome { NOT_OURS, HAS_CHECKSUM, LACKS_CHECKSUM };

static __always_inline enum outcome give_checksum(struct __sk_buff *skb, struct datagram *d)
{
	if (!read_own(skb, d))
		return NOT_OURS;
	const struct port *port = port_at(d->out.udp.dest);
	if (!port)
		return NOT_OURS;
	if (d->out.udp.check)
		return HAS_CHECKSUM;
	if (!read_usual_inner(skb, d, port->geneve))
		read_inner(skb, d, port->geneve);
	return add_checksum(skb, d) ? HAS_CHECKSUM : LACKS_CHECKSUM;
}

SEC("tc")
int segmenter_far(struct __sk_buff *skb)
{
	struct datagram d = {};
	switch (give_checksum(skb, &d)) {
	case HAS_CHECKSUM:
		return bpf_redirect_peer(skb->ifindex, 0);
	case LACKS_CHECKSUM:
		return bpf_redirect(skb->ifindex, 0);
	default:
		return TCX_DROP;
	}
}

SEC("tc")
int segmenter_near(struct __sk_buff *skb)
{
	struct datagram d = {};
	if (give_checksum(skb, &d) == NOT_OURS)
		return TCX_DROP;
	__u32 link = skb->hash;
	bpf_set_hash(skb, outer_hash(&d.out));
	skb->queue_mapping = 0;
	return bpf_redirect(link, 0);
}
