// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The program at a link's ingress: it filters, counts, and diverts control messages and ICMPv6 errors.
#pragma once

#include "icmp.h"

#define VLAN_ID_MASK 0x0fff

// divert hands a control message to the daemon. The host's firewall still sees it first, as it does the data.
// Without a daemon it goes on to the kernel's device, which drops it.
static __always_inline void divert(struct __sk_buff *skb, __u32 key)
{
	struct bpf_sock *socket = bpf_map_lookup_elem(&sockets, &key);
	if (socket) {
		bpf_sk_assign(skb, socket, 0);
		bpf_sk_release(socket);
	}
}

// The daemon is told of one packet from outside in every 256 jiffies, so that it can name a source.
static __u32 last_outside;

static __noinline int drop_outside(struct __sk_buff *skb, const struct end *end, __u32 slot)
{
	struct counters *counters = counters_of(slot);
	if (counters)
		count(&counters->rx_outside, skb->gso_size ? skb->gso_segs : 1);
	__u32 now = bpf_jiffies64() >> 8;
	if (now != last_outside) {
		last_outside = now;
		struct sighting seen = {};
		seen.end = *end;
		seen.outside = true;
		bpf_ringbuf_output(&sightings, &seen, sizeof(seen), 0);
	}
	return TCX_DROP;
}

static __always_inline void count_received(struct __sk_buff *skb, struct datagram *d, const struct port *port, __u32 slot)
{
	struct size size = {1, skb->len - d->payload};
	if (skb->gso_size) {
		read_inner(skb, d, port->geneve);
		measure_datagram(skb, d, &size);
	}
	struct counters *counters = counters_of(slot);
	if (!counters)
		return;
	if (port->refuses_zero && !d->out.udp.check) {
		count(&counters->rx_refused, size.packets);
		return;
	}
	count(&counters->rx_packets, size.packets);
	count(&counters->rx_bytes, size.bytes);
}

// judge_udp takes a datagram whose UDP header has been read, and its tunnel header too if it has one.
static __always_inline int judge_udp(struct __sk_buff *skb, struct datagram *d)
{
	const struct port *port = port_at(d->out.udp.dest);
	if (!port)
		return TCX_NEXT;

	struct end end;
	name_end(&end, &d->out.ip.daddr, &d->out.ip.saddr, d->out.udp.dest);
	__u32 slot = slot_of(&end);
	if (!slot && !is_local(end.local))
		return TCX_NEXT;
	if (!slot && !is_peer(&end))
		return drop_outside(skb, &end, port->slot);

	if (d->payload > skb->len)
		return TCX_NEXT;
	if (is_control(d))
		divert(skb, (slot ? 0 : SOCKET_NO_SLOT) | (d->out.udp.check ? 0 : SOCKET_ZERO));
	else
		count_received(skb, d, port, slot ?: port->slot);
	return TCX_NEXT;
}

static __always_inline bool read_udp(struct __sk_buff *skb, struct datagram *d, __u32 offset)
{
	d->payload = offset + sizeof(d->out.udp) + TUNNEL_HEADER_LEN;
	bpf_skb_load_bytes(skb, d->payload - TUNNEL_HEADER_LEN, d->out.header, TUNNEL_HEADER_LEN);
	return !bpf_skb_load_bytes(skb, offset, &d->out.udp, sizeof(d->out.udp));
}

// A first fragment that lacks some of its headers is not allowed (RFC 8200 §4.5).
static __always_inline bool hides_its_port(const struct datagram *d, const struct chain *c)
{
	return c->fragment && (c->protocol == IPPROTO_UDP || is_extension(c->protocol)) && is_local(&d->out.ip.daddr);
}

SEC("tc")
int overlay_ingress(struct __sk_buff *skb)
{
	// Linux also delivers a packet for one of its addresses that came in a broadcast or multicast frame.
	if (skb->protocol != bpf_htons(ETH_P_IPV6) || skb->pkt_type == PACKET_OTHERHOST)
		return TCX_NEXT;
	// A tag with a VLAN leads to another link. One with only a priority does not.
	if (skb->vlan_present && skb->vlan_tci & VLAN_ID_MASK)
		return TCX_NEXT;
	struct datagram d = {};
	bool plain = read_plain(skb, &d);
	if (plain && d.out.ip.nexthdr == IPPROTO_TCP)
		return TCX_NEXT;
	if (!plain || d.out.ip.nexthdr != IPPROTO_UDP) {
		if (bpf_skb_load_bytes(skb, ETH_HLEN, &d.out.ip, sizeof(d.out.ip)))
			return TCX_NEXT;
		struct chain c = follow_chain(skb, ETH_HLEN, &d.out.ip);
		if (c.protocol == IPPROTO_ICMPV6)
			return judge_icmp(skb, &d.out.ip, c.offset, c.fragment);
		if (c.protocol != IPPROTO_UDP || !read_udp(skb, &d, c.offset))
			return hides_its_port(&d, &c) ? TCX_DROP : TCX_NEXT;
	}
	return judge_udp(skb, &d);
}
