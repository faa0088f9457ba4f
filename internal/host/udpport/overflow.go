package udpport

import (
	"bytes"
	"os"
	"strconv"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// overflows splits a port's drops by cause. A socket counts a full buffer and a wrong
// checksum as one, and only the namespace's counters tell them apart.
type overflows struct {
	sync.Mutex
	// drops is the sockets' count, and full the namespace's, when last read.
	drops, full, total uint64
}

// Overflows counts the datagrams that the kernel dropped because a receive buffer was full.
func (p *Port) Overflows() uint64 {
	o := &p.overflows
	o.Lock()
	defer o.Unlock()
	if drops := p.memoryInfo(unix.SK_MEMINFO_DROPS); drops > o.drops {
		rise := drops - o.drops
		if full, ok := udpCounter("Udp6RcvbufErrors"); ok {
			rise = min(rise, full-o.full)
			o.full = full
		}
		o.drops = drops
		o.total += rise
	}
	return o.total
}

// Backlog estimates the datagrams that wait to be read, if they are more than a worker takes in a batch or two.
func (p *Port) Backlog() uint64 {
	const datagramCost = 2 << 10 // about what the kernel charges for a full-size one
	if waiting := p.memoryInfo(unix.SK_MEMINFO_RMEM_ALLOC); waiting > 2*batchBytes {
		return waiting / datagramCost
	}
	return 0
}

// memoryInfo adds up one figure of SO_MEMINFO over the sockets.
func (p *Port) memoryInfo(figure int) (total uint64) {
	_ = p.use(func() error {
		for _, s := range p.sockets {
			var info [unix.SK_MEMINFO_VARS]uint32
			size := uint32(unsafe.Sizeof(info))
			_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(s.FD), unix.SOL_SOCKET, unix.SO_MEMINFO,
				uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
			if errno == 0 {
				total += uint64(info[figure])
			}
		}
		return nil
	})
	return total
}

// udpCounter reads one of the namespace's counters.
func udpCounter(name string) (uint64, bool) {
	table, err := os.ReadFile("/proc/thread-self/net/snmp6")
	if err != nil {
		return 0, false
	}
	_, rest, _ := bytes.Cut(table, []byte("\n"+name))
	value, _, _ := bytes.Cut(rest, []byte("\n"))
	count, err := strconv.ParseUint(string(bytes.TrimSpace(value)), 10, 64)
	return count, err == nil
}

// BufferErrors counts the datagrams that found a full receive buffer, on any port of the namespace.
func BufferErrors() uint64 {
	count, _ := udpCounter("Udp6RcvbufErrors")
	return count
}
