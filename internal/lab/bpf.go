package lab

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
)

// The verdicts of an XDP program.
const (
	XDPDrop = 1
	XDPPass = 2
)

// AttachXDP puts a program in a link's driver that gives every frame one verdict.
func (h *Host) AttachXDP(name string, verdict int32) (detach func()) {
	h.t.Helper()
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.XDP, License: "MIT", Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, verdict), asm.Return()},
	})
	h.must("load an XDP program", err)
	defer program.Close()
	var attached link.Link
	options := link.XDPOptions{Program: program, Interface: h.Link(name).Attrs().Index, Flags: link.XDPDriverMode}
	h.must("attach an XDP program to "+name, h.Do(func() (err error) {
		attached, err = link.AttachXDP(options)
		return err
	}))
	detach = func() { _ = attached.Close() }
	h.t.Cleanup(detach)
	return detach
}
