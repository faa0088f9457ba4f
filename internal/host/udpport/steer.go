package udpport

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// networkHeader is SKF_NET_OFF, the base of loads from the IPv6 header.
const networkHeader = 1<<32 - 0x100000

// Classic BPF opcodes.
const (
	loadByte      = unix.BPF_LD | unix.BPF_B | unix.BPF_ABS
	loadHalf      = unix.BPF_LD | unix.BPF_H | unix.BPF_ABS
	loadHalfAtX   = unix.BPF_LD | unix.BPF_H | unix.BPF_IND
	loadConstant  = unix.BPF_LD | unix.BPF_IMM
	loadLength    = unix.BPF_LD | unix.BPF_LEN
	loadConstantX = unix.BPF_LDX | unix.BPF_IMM
	loadLengthX   = unix.BPF_LDX | unix.BPF_LEN
	loadScratchX  = unix.BPF_LDX | unix.BPF_MEM
	storeScratch  = unix.BPF_ST
	copyToX       = unix.BPF_MISC | unix.BPF_TAX
	add           = unix.BPF_ALU | unix.BPF_ADD | unix.BPF_K
	addX          = unix.BPF_ALU | unix.BPF_ADD | unix.BPF_X
	subtractX     = unix.BPF_ALU | unix.BPF_SUB | unix.BPF_X
	modulo        = unix.BPF_ALU | unix.BPF_MOD | unix.BPF_K
	jump          = unix.BPF_JMP | unix.BPF_JA
	jumpIfEqual   = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
	jumpIfAtLeast = unix.BPF_JMP | unix.BPF_JGE | unix.BPF_K
	jumpIfSet     = unix.BPF_JMP | unix.BPF_JSET | unix.BPF_K
	returnA       = unix.BPF_RET | unix.BPF_A
	returnK       = unix.BPF_RET | unix.BPF_K
)

// steer attaches the program that picks a socket for each datagram. The
// program sees the UDP payload at offset 0.
func (p *Port) steer() error {
	const geneveControlBit = 0x80 // in byte 1, where VXLAN has zeros
	program := []unix.SockFilter{
		// X = the length of the extension headers plus the UDP header.
		{Code: loadConstantX, K: 8},
		{Code: loadByte, K: networkHeader + 6},
		{Code: jumpIfEqual, K: unix.IPPROTO_UDP, Jt: 4},
		{Code: loadHalf, K: networkHeader + 4},
		{Code: loadLengthX},
		{Code: subtractX},
		{Code: copyToX},

		// Scratch = the control socket for this kind of checksum.
		{Code: loadHalfAtX, K: networkHeader + 40 - 2},
		{Code: jumpIfEqual, K: 0, Jt: 2},
		{Code: loadConstant, K: uint32(p.index(ControlQueue, false))},
		{Code: jump, K: 1},
		{Code: loadConstant, K: uint32(p.index(ControlQueue, true))},
		{Code: storeScratch},

		// Control messages go there.
		{Code: loadLength},
		{Code: jumpIfAtLeast, K: 2, Jf: 4},
		{Code: loadByte, K: 1},
		{Code: jumpIfSet, K: geneveControlBit, Jf: 2},
		{Code: loadConstant, K: 0},
		{Code: jump, K: 6},

		// The rest go to the queues after it, by source port and flow label.
		{Code: loadHalfAtX, K: networkHeader + 40 - 8},
		{Code: copyToX},
		{Code: loadHalf, K: networkHeader + 2},
		{Code: addX},
		{Code: modulo, K: uint32(p.queues)},
		{Code: add, K: 1},

		{Code: loadScratchX},
		{Code: addX},
		{Code: returnA},
	}
	return attach(p.sockets[0].FD, unix.SO_ATTACH_REUSEPORT_CBPF, program)
}

func attach(fd, option int, program []unix.SockFilter) error {
	filter := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	if err := unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, option, &filter); err != nil {
		return fmt.Errorf("attach socket filter: %w", err)
	}
	return nil
}
