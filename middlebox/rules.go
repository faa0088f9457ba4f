package middlebox

import (
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

const (
	tableName = "udptund"

	zeroForwarded        = "zero_forwarded"
	zeroDropped          = "zero_dropped"
	checksummedForwarded = "checksummed_forwarded"

	udpDestinationOffset = 2
	udpChecksumOffset    = 6

	register = 1
)

func ownTable() *nftables.Table {
	return &nftables.Table{Family: nftables.TableFamilyIPv6, Name: tableName}
}

func portSet(table *nftables.Table) *nftables.Set {
	// Left at zero, the ID would be drawn from a global that has no lock.
	return &nftables.Set{Table: table, ID: 1, Name: "zero_ports", KeyType: nftables.TypeInetService, Interval: true}
}

// queueRuleset queues one transaction that is right whether or not the table exists.
func queueRuleset(conn *nftables.Conn, ports []PortRange) error {
	table := conn.AddTable(ownTable())
	policy := nftables.ChainPolicyAccept
	chain := conn.AddChain(&nftables.Chain{
		Table: table, Name: "forward", Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityFilter, Policy: &policy,
	})
	conn.FlushChain(chain)
	for _, name := range []string{zeroForwarded, zeroDropped, checksummedForwarded} {
		conn.AddObj(&nftables.CounterObj{Table: table, Name: name})
	}

	set := portSet(table)
	if err := conn.AddSet(set, nil); err != nil {
		return err
	}
	conn.FlushSet(set)
	if len(ports) > 0 {
		if err := conn.SetAddElements(set, toElements(ports)); err != nil {
			return err
		}
	}

	udp := isUDP()
	listed := destinationIn(set)
	for _, rule := range [][]expr.Any{
		// A later fragment has no UDP header, and is of no use without the first, which is judged.
		slices.Concat(udp, isLaterFragment(), verdict(expr.VerdictAccept)),
		slices.Concat(udp, checksum(expr.CmpOpEq), listed, count(zeroForwarded), verdict(expr.VerdictAccept)),
		slices.Concat(udp, checksum(expr.CmpOpNeq), listed, count(checksummedForwarded)),
		slices.Concat(udp, checksum(expr.CmpOpNeq), verdict(expr.VerdictAccept)),
		// This also catches a first fragment cut short to hide its checksum (RFC 7112 §5).
		slices.Concat(udp, count(zeroDropped), verdict(expr.VerdictDrop)),
	} {
		conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: rule})
	}
	return nil
}

// isUDP looks past extension headers, as do loads from the transport header.
func isUDP() []expr.Any {
	return []expr.Any{
		&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: register},
		&expr.Cmp{Op: expr.CmpOpEq, Register: register, Data: []byte{unix.IPPROTO_UDP}},
	}
}

// isLaterFragment tests the 13-bit fragment offset (RFC 8200 §4.5).
func isLaterFragment() []expr.Any {
	return []expr.Any{
		&expr.Exthdr{Op: expr.ExthdrOpIpv6, Type: unix.IPPROTO_FRAGMENT, Offset: 2, Len: 2, DestRegister: register},
		&expr.Bitwise{SourceRegister: register, DestRegister: register, Len: 2, Mask: []byte{0xff, 0xf8}, Xor: []byte{0, 0}},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: register, Data: []byte{0, 0}},
	}
}

// checksum compares the UDP checksum with zero.
func checksum(op expr.CmpOp) []expr.Any {
	return []expr.Any{loadUDPField(udpChecksumOffset), &expr.Cmp{Op: op, Register: register, Data: []byte{0, 0}}}
}

func destinationIn(set *nftables.Set) []expr.Any {
	return []expr.Any{loadUDPField(udpDestinationOffset), &expr.Lookup{SourceRegister: register, SetName: set.Name, SetID: set.ID}}
}

func loadUDPField(offset uint32) expr.Any {
	return &expr.Payload{Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: 2, DestRegister: register}
}

func count(name string) []expr.Any {
	return []expr.Any{&expr.Objref{Type: int(nftables.ObjTypeCounter), Name: name}}
}

func verdict(kind expr.VerdictKind) []expr.Any {
	return []expr.Any{&expr.Verdict{Kind: kind}}
}
