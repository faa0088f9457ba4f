// Package middlebox makes a Linux router forward IPv6 UDP datagrams with a zero checksum
// to listed ports only, as RFC 6936 §5.8-10 describes.
//
// Datagrams with a checksum are forwarded as before, on every port, and no state is kept
// for flows of either kind. The rules live in one nftables table, "ip6 udptund", and no
// other is touched. They only ever drop: what another table drops stays dropped.
//
// Each function needs CAP_NET_ADMIN, and acts on the network namespace of the calling thread.
//
// # What is forwarded
//
// Of IPv6 packets, only UDP with a zero checksum to a port that is not listed is dropped, and UDP that ends before its
// checksum. Both count as zero_dropped. A fragment other than the first is forwarded, since it is of no use without the
// first. Only the listed ports count in checksummed_forwarded. The rules run at priority 0.
//
// The UDP header is found behind hop-by-hop, routing, destination and fragment headers. Datagrams inside IPsec (AH or ESP)
// are not inspected. IPv4, bridged frames and the router's own traffic are left alone.
//
// The rules keep no state and do not turn on connection tracking. Where another table tracks connections, zero and
// checksummed datagrams of a flow share one entry. The counters count what the kernel forwards, so segments that an offload
// has joined count as one packet.
package middlebox
