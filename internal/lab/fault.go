package lab

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Router is a host that forwards, and can be told to do it badly. Faults act on forwarded IPv6
// packets that meet every Match given, in the order in which the faults were added.
// Those that edit packets need real root: the kernel refuses them in a user namespace.
type Router struct{ *Host }

// Match selects packets for a fault.
type Match []expr.Any

const (
	ipHeader  = expr.PayloadBaseNetworkHeader
	udpHeader = expr.PayloadBaseTransportHeader
	labelMask = 0xFFFFF
)

func load(base expr.PayloadBase, offset, length int) *expr.Payload {
	return &expr.Payload{DestRegister: 1, Base: base, Offset: uint32(offset), Len: uint32(length)}
}

func compare(op expr.CmpOp, value ...byte) *expr.Cmp {
	return &expr.Cmp{Register: 1, Op: op, Data: value}
}

func andXor(and, xor []byte) *expr.Bitwise {
	return &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(and)), Mask: and, Xor: xor}
}

func word(value uint32) []byte { return binary.BigEndian.AppendUint32(nil, value) }

// compareNumber compares a number that the kernel loaded in its own byte order.
func compareNumber(op expr.CmpOp, value int) Match {
	return Match{
		&expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 4, Size: 4},
		compare(op, word(uint32(value))...),
	}
}

// From matches the node's underlay address as the source.
func From(node Node) Match { return FromAddress(node.host().Addr) }

// To matches the node's underlay address as the destination.
func To(node Node) Match {
	return Match{load(ipHeader, 24, 16), compare(expr.CmpOpEq, node.host().Addr.AsSlice()...)}
}

// UDP matches UDP datagrams.
func UDP() Match {
	return Match{&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1}, compare(expr.CmpOpEq, unix.IPPROTO_UDP)}
}

// ZeroChecksum matches UDP datagrams without a checksum.
func ZeroChecksum() Match { return append(UDP(), load(udpHeader, 6, 2), compare(expr.CmpOpEq, 0, 0)) }

// Checksummed matches UDP datagrams with a checksum.
func Checksummed() Match { return append(UDP(), load(udpHeader, 6, 2), compare(expr.CmpOpNeq, 0, 0)) }

// PayloadAt matches up to 16 bytes at an offset in the UDP payload.
func PayloadAt(offset int, value ...byte) Match {
	return append(UDP(), load(udpHeader, udpHeaderLen+offset, len(value)), compare(expr.CmpOpEq, value...))
}

// Data matches tunnel packets other than Geneve control messages.
func Data() Match { return controlBit(0) }

// Control matches Geneve control messages.
func Control() Match { return controlBit(geneveControl) }

func controlBit(want byte) Match {
	return append(UDP(), load(udpHeader, udpHeaderLen+1, 1), andXor([]byte{geneveControl}, []byte{0}), compare(expr.CmpOpEq, want))
}

// Labelled matches packets with a flow label other than zero.
func Labelled() Match {
	return Match{load(ipHeader, 0, 4), andXor(word(labelMask), word(0)), compare(expr.CmpOpNeq, word(0)...)}
}

// LongerThan matches IPv6 packets of more than size bytes. It needs links other than Veth.
func LongerThan(size int) Match {
	return append(Match{&expr.Meta{Key: expr.MetaKeyLEN, Register: 1}}, compareNumber(expr.CmpOpGt, size)...)
}

// Percent matches that share of packets, at random.
func Percent(share int) Match {
	return append(Match{&expr.Numgen{Register: 1, Modulus: 100, Type: unix.NFT_NG_RANDOM}}, compareNumber(expr.CmpOpLt, share)...)
}

// OverRate matches the packets that a policer would drop, to pass so many a second. It must be the last Match.
func OverRate(packets uint64) Match {
	return Match{&expr.Limit{Type: expr.LimitTypePkts, Rate: packets, Unit: expr.LimitTimeSecond, Over: true}}
}

// OnLeg matches packets that leave by a leg: from A at the first router, and from B at the second.
func OnLeg(leg int) Match { return onLink(expr.MetaKeyOIFNAME, legName(leg)) }

// Drop discards packets in silence. With no Match, the path is dead.
func (r *Router) Drop(matches ...Match) *Fault {
	r.t.Helper()
	return r.addFault(matches, &expr.Verdict{Kind: expr.VerdictDrop})
}

// DropZeroFrom discards the node's zero-checksum datagrams.
func (r *Router) DropZeroFrom(node Node) *Fault {
	r.t.Helper()
	return r.Drop(From(node), ZeroChecksum())
}

// Count only counts packets.
func (r *Router) Count(matches ...Match) *Fault {
	r.t.Helper()
	return r.addFault(matches)
}

// Corrupt flips bits in the byte at an offset in the UDP payload, and leaves the checksum as it was.
// It needs NoOffloads links: on others the receiver takes checksums on trust.
func (r *Router) Corrupt(offset int, bits byte, matches ...Match) *Fault {
	r.t.Helper()
	longEnough := append(UDP(), load(udpHeader, udpHeaderLen+offset, 1))
	return r.rewrite(append([]Match{longEnough}, matches...), udpHeader, udpHeaderLen+offset, []byte{0xFF}, []byte{bits})
}

// SetLabel overwrites the flow label.
func (r *Router) SetLabel(label uint32, matches ...Match) *Fault {
	r.t.Helper()
	return r.rewrite(matches, ipHeader, 0, word(^uint32(labelMask)), word(label))
}

// SetECN overwrites the two ECN bits.
func (r *Router) SetECN(ecn uint8, matches ...Match) *Fault {
	r.t.Helper()
	return r.rewrite(matches, ipHeader, 0, word(^uint32(3<<20)), word(uint32(ecn)<<20))
}

// SetDSCP overwrites the six DSCP bits.
func (r *Router) SetDSCP(dscp uint8, matches ...Match) *Fault {
	r.t.Helper()
	return r.rewrite(matches, ipHeader, 0, word(^uint32(63<<22)), word(uint32(dscp)<<22))
}

func (r *Router) rewrite(matches []Match, base expr.PayloadBase, offset int, and, xor []byte) *Fault {
	r.t.Helper()
	read := load(base, offset, len(and))
	write := &expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: base, Offset: read.Offset, Len: read.Len}
	return r.addFault(matches, read, andXor(and, xor), write)
}

// Fault is one rule on a router, in a table of its own.
type Fault struct {
	router  *Router
	table   *nftables.Table
	removed bool
	hits    uint64
	bytes   uint64
}

const counterName = "hits"

// faults numbers the tables, and orders their chains.
var faults atomic.Int32

func (r *Router) addFault(matches []Match, action ...expr.Any) *Fault {
	r.t.Helper()
	number := faults.Add(1)
	conn := r.nftables()
	table := conn.AddTable(&nftables.Table{Family: nftables.TableFamilyIPv6, Name: fmt.Sprint("fault", number)})
	chain := conn.AddChain(&nftables.Chain{
		Name: "forward", Table: table, Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityRef(nftables.ChainPriority(number)),
	})
	conn.AddObj(&nftables.CounterObj{Table: table, Name: counterName})
	count := Match{&expr.Objref{Type: int(nftables.ObjTypeCounter), Name: counterName}}
	conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: slices.Concat(slices.Concat(matches...), count, action)})
	r.must("add an nftables rule", conn.Flush())
	return &Fault{router: r, table: table}
}

// nftables returns the host's one connection. Closing one after a change waits for the kernel's RCU.
func (h *Host) nftables() *nftables.Conn {
	h.t.Helper()
	if h.firewall == nil {
		conn, err := nftables.New(nftables.WithNetNSFd(int(h.namespace)), nftables.AsLasting())
		h.must("open nftables", err)
		h.t.Cleanup(func() { _ = conn.CloseLasting() })
		h.firewall = conn
	}
	return h.firewall
}

// Hits returns the number of packets that the fault has acted on. It works after Remove too.
func (f *Fault) Hits() uint64 {
	f.router.t.Helper()
	f.readCounter()
	return f.hits
}

// Bytes returns the size of those packets together, from the IPv6 header on.
func (f *Fault) Bytes() uint64 {
	f.router.t.Helper()
	f.readCounter()
	return f.bytes
}

func (f *Fault) readCounter() {
	f.router.t.Helper()
	if !f.removed {
		object, err := f.router.nftables().GetObject(&nftables.CounterObj{Table: f.table, Name: counterName})
		f.router.must("read a fault's counter", err)
		if counter, ok := object.(*nftables.CounterObj); ok {
			f.hits = counter.Packets
			f.bytes = counter.Bytes
		}
	}
}

// WaitHit waits until the fault has acted on a packet, which shows that it really bit.
func (f *Fault) WaitHit() {
	f.router.t.Helper()
	Wait(f.router.t, Patience, "a packet to meet the router's rule", func() bool { return f.Hits() > 0 })
}

// Remove ends the fault.
func (f *Fault) Remove() {
	f.router.t.Helper()
	f.readCounter()
	f.removed = true
	conn := f.router.nftables()
	conn.DelTable(f.table)
	f.router.must("remove an nftables rule", conn.Flush())
}
