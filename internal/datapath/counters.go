package datapath

// Counters count one tunnel's inner packets on one datapath, a train as its segments.
type Counters struct {
	TxPackets, TxBytes uint64
	RxPackets, RxBytes uint64
	// TxDropped and RxDropped count packets that the datapath took, and then could not pass on.
	TxDropped, RxDropped uint64
	// RxUndelivered is the part of RxPackets that the device then refused.
	RxUndelivered uint64
	// RxZero and RxChecksummed count the packets admitted without a UDP checksum and with one, and RxBadChecksum those
	// dropped for a wrong one. Those were damaged on the way, so they are not in RxDropped. Only the kernel path keeps these.
	RxZero, RxChecksummed, RxBadChecksum uint64
	// RxLostInEngine is the part of RxDropped that entered the kernel path's engine, and never came out.
	RxLostInEngine uint64
	// RxUnsplit counts the trains of TCP that reached a socket whole. Their share of RxPackets is a guess from the MTU.
	RxUnsplit uint64
}

// Add adds more to c.
func (c *Counters) Add(more Counters) {
	c.TxPackets += more.TxPackets
	c.TxBytes += more.TxBytes
	c.TxDropped += more.TxDropped
	c.RxPackets += more.RxPackets
	c.RxBytes += more.RxBytes
	c.RxDropped += more.RxDropped
	c.RxZero += more.RxZero
	c.RxLostInEngine += more.RxLostInEngine
	c.RxChecksummed += more.RxChecksummed
	c.RxBadChecksum += more.RxBadChecksum
	c.RxUndelivered += more.RxUndelivered
	c.RxUnsplit += more.RxUnsplit
}
