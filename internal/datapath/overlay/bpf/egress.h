// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The program at a link's egress: it counts, labels, reroutes and adds checksums.
#pragma once

#include "checksum.h"
#include "siphash.h"

// outer_hash is what a packet's hash is set to once it has its label. A bond then picks the same member for data and for a probe with
// the same headers. It also tells a packet that comes by again, as it does on its way to another next hop or through stacked links.
static __always_inline __u32 outer_hash(const struct outer *out)
{
	__u64 entropy = (bpf_ntohl(out->first_word) & LABEL_MASK) | (__u64)out->udp.source << 20;
	return (entropy * 0x9e3779b97f4a7c15) >> 32 | 1;
}

static __always_inline __u32 hash_inner_flow(struct __sk_buff *skb, const struct datagram *d)
{
	union tuple flow = {};
	if (d->in.version) {
		name_flow(&d->in, &flow);
		__builtin_memcpy(flow.ports, &d->ports, sizeof(flow.ports));
	} else if (d->frame) {
		bpf_skb_load_bytes(skb, d->frame, flow.destination, ETH_ALEN);
		bpf_skb_load_bytes(skb, d->frame + ETH_ALEN, flow.source, ETH_ALEN);
		flow.ports[0] = d->ether_type;
	}
	return entropy_of(&flow);
}

// label gives a packet its flow's entropy, and reports whether that is one from the table of a reroute.
// Without a table, the source port stays as the kernel chose it.
static __always_inline bool label(struct __sk_buff *skb, struct datagram *d, const struct port *port, const volatile struct remedy *remedy)
{
	__u32 entropy = hash_inner_flow(skb, d);
	__u32 count = remedy->entropy_count;
	if (count) {
		entropy = remedy->entropies[bounded(entropy % count, MAX_ENTROPIES)];
		set_source_port(skb, d, bpf_htons(port->source_ports[bounded(entropy >> 20, SOURCE_PORTS)]));
	}
	d->out.first_word = (d->out.first_word & bpf_htonl(~LABEL_MASK)) | bpf_htonl(entropy & LABEL_MASK);
	bpf_skb_store_bytes(skb, ETH_HLEN, &d->out.first_word, sizeof(d->out.first_word), 0);
	return count;
}

// steer picks among this host's own next hops by a packet's entropy. A kernel tunnel would keep to one of them for each remote end.
static __noinline int steer(struct __sk_buff *skb, __u32 slot)
{
	const struct next_hops *route = bpf_map_lookup_elem(&routes, &slot);
	if (!route)
		return TCX_NEXT;
	const struct next_hop *hop = &route->hops[bounded((skb->hash >> 16) % route->count, MAX_NEXT_HOPS)];
	struct bpf_redir_neigh via = {.nh_family = AF_INET6};
	__builtin_memcpy(via.ipv6_nh, hop->gateway, sizeof(via.ipv6_nh));
	forget_route(skb);
	return bpf_redirect_neigh(hop->link, &via, sizeof(via), 0);
}

static __always_inline void count_sent(struct __sk_buff *skb, const struct datagram *d, const struct size *size, struct sighting *seen, __u32 slot)
{
	if (!slot) {
		seen->link = skb->ifindex;
		seen->packets = size->packets;
		seen->bytes = size->bytes;
		seen->zero = !d->out.udp.check;
		bpf_ringbuf_output(&sightings, seen, sizeof(*seen), 0);
		return;
	}
	struct counters *counters = counters_of(slot);
	if (!counters)
		return;
	count(&counters->tx_packets, size->packets);
	count(&counters->tx_bytes, size->bytes);
	if (!d->out.udp.check)
		count(&counters->tx_zero, size->packets);
}

static __always_inline int send_by_segmenter(struct __sk_buff *skb, __u32 link)
{
	bpf_set_hash(skb, skb->ifindex); // for the way back
	return bpf_redirect(link, 0);
}

// protect adds a checksum where the remedy or the payload calls for one.
static __always_inline int protect(struct __sk_buff *skb, const struct datagram *d, __u32 flags, __u32 slot, __u32 packets)
{
	bool wanted = !d->out.udp.check && (flags & ADD_CHECKSUMS || !d->in.version);
	if (!wanted && !(flags & SEGMENT))
		return TCX_NEXT;

	// Under a remedy single packets take the segmenter too, or they would overtake the trains.
	__u32 link = segmenter;
	bool follows_trains = link && flags & (ADD_CHECKSUMS | SEGMENT);
	bool added = wanted && !follows_trains && add_checksum(skb, d);
	struct counters *counters = counters_of(slot);
	if (wanted && counters)
		count(added || link ? &counters->tx_added : &counters->tx_not_added, packets);
	return added || !link ? TCX_NEXT : send_by_segmenter(skb, link);
}

static __always_inline bool is_multicast(const struct in6_addr *address)
{
	return address->in6_u.u6_addr8[0] == 0xff;
}

SEC("tc")
int overlay_egress(struct __sk_buff *skb)
{
	// A packet that this host forwards or bridges has come in by some link. Encapsulation forgets that of an inner one.
	struct datagram d = {};
	if (skb->ingress_ifindex || !read_own(skb, &d))
		return TCX_NEXT;
	const struct port *port = port_at(d.out.udp.dest);
	if (!port || is_multicast(&d.out.ip.daddr))
		return TCX_NEXT;

	struct sighting seen = {};
	name_end(&seen.end, &d.out.ip.saddr, &d.out.ip.daddr, d.out.udp.dest);
	__u32 slot = slot_of(&seen.end);
	if (!slot && (port->full || !is_peer(&seen.end) || !is_local(seen.end.local)))
		return TCX_NEXT;

	bool came_by = skb->hash == outer_hash(&d.out);
	if (is_control(&d)) {
		bpf_set_hash(skb, outer_hash(&d.out));
		return came_by ? TCX_NEXT : steer(skb, slot);
	}

	// The remedy of slot 0 is none.
	const volatile struct remedy *remedy = remedy_of(slot);
	if (!remedy)
		return TCX_NEXT;
	struct size size = {};
	if (!read_usual_inner(skb, &d, port->geneve))
		read_inner(skb, &d, port->geneve);
	measure_datagram(skb, &d, &size);
	if (!came_by) {
		count_sent(skb, &d, &size, &seen, slot);
		bool rerouted = label(skb, &d, port, remedy);
		bpf_set_hash(skb, outer_hash(&d.out));
		int verdict = rerouted ? steer(skb, slot) : TCX_NEXT;
		if (verdict != TCX_NEXT)
			return verdict;
	}
	return protect(skb, &d, remedy->flags, slot, size.packets);
}
