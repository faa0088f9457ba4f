// Package socket is the socket path: workers that move packets between devices and UDP sockets.
//
//	device queue i → worker i: classify, label, encapsulate → UDP
//	UDP queue i    → worker i: admit, check, coalesce       → device
//
// The kernel keeps a flow on one queue, so flows run side by side and stay in order.
// One more worker reads the control sockets, so that keepalives never wait behind data.
// Workers read only values that are replaced whole.
//
// # Sockets and trains
//
// A port is a group of SO_REUSEPORT sockets, because Linux sets the checksum mode for a whole socket and never says how a
// datagram arrived. A filter steers each datagram by its checksum field, O bit and entropy.
//
// The socket path splits the device's trains, and lays the datagrams end to end, which costs less than having the kernel
// gather them. It sends them with UDP GSO, or with sendmmsg when they have no checksum. The receiver verifies inner
// checksums before it joins segments again.
//
// Over veth, a kernel sender's inner checksums arrive unfinished, and the receiver leaves them to its own kernel. One
// damaged packet in 65,536 looks the same. So once a peer has sent 64 finished packets with zero checksums, an unfinished
// one that fits the MTU is trusted only if another came in the last ten minutes.
//
// Workers read immutable values through atomic pointers, and count in cache lines of their own.
package socket
