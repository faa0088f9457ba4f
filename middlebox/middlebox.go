package middlebox

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/google/nftables"
)

// ErrNotApplied is returned by Read when the rules are not in place.
var ErrNotApplied = errors.New("the middlebox rules are not applied")

// Status is the port list in force, and what the rules have seen since they were first applied.
type Status struct {
	// Ports is sorted, and its ranges do not overlap.
	Ports []PortRange `json:"ports"`
	// ZeroForwarded counts zero-checksum datagrams to listed ports.
	ZeroForwarded Counter `json:"zero_forwarded"`
	// ZeroDropped counts those to other ports, and datagrams that end within their UDP header.
	ZeroDropped Counter `json:"zero_dropped"`
	// ChecksummedForwarded counts datagrams with a checksum to listed ports.
	ChecksummedForwarded Counter `json:"checksummed_forwarded"`
}

// Counter counts packets as the kernel forwards them: segments that an offload has joined
// count as one packet. Bytes include the IPv6 header.
type Counter struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// Apply forwards zero checksums to the given destination ports, and drops them on all
// others. It replaces an earlier list in one transaction, and keeps the counters.
func Apply(ports []PortRange) error {
	ports, err := merge(ports)
	if err != nil {
		return err
	}
	conn := new(nftables.Conn)
	if err := queueRuleset(conn, ports); err != nil {
		return explain(err)
	}
	return explain(conn.Flush())
}

// Read returns the port list and the counters, or ErrNotApplied.
func Read() (Status, error) {
	conn := new(nftables.Conn)
	table := ownTable()
	tables, err := conn.ListTablesOfFamily(table.Family)
	if err != nil {
		return Status{}, explain(err)
	}
	if !slices.ContainsFunc(tables, func(t *nftables.Table) bool { return t.Name == table.Name }) {
		return Status{}, ErrNotApplied
	}
	elements, err := conn.GetSetElements(portSet(table))
	if err != nil {
		return Status{}, explain(err)
	}
	objects, err := conn.GetObjects(table)
	if err != nil {
		return Status{}, explain(err)
	}
	counters := map[string]Counter{}
	for _, object := range objects {
		if c, ok := object.(*nftables.CounterObj); ok {
			counters[c.Name] = Counter{Packets: c.Packets, Bytes: c.Bytes}
		}
	}
	return Status{
		Ports:                fromElements(elements),
		ZeroForwarded:        counters[zeroForwarded],
		ZeroDropped:          counters[zeroDropped],
		ChecksummedForwarded: counters[checksummedForwarded],
	}, nil
}

// Remove deletes the rules and their counters. It succeeds if there are none.
func Remove() error {
	conn := new(nftables.Conn)
	conn.DelTable(conn.AddTable(ownTable()))
	return explain(conn.Flush())
}

func explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("nftables needs CAP_NET_ADMIN; run as root (%w)", os.ErrPermission)
	}
	return fmt.Errorf("nftables table ip6 %s: %w; check that the kernel has nf_tables, and remove the table if it was edited", tableName, err)
}
