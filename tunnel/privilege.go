package tunnel

import (
	"fmt"

	libcap "kernel.org/pub/linux/libs/security/libcap/cap"
)

// startCapabilities make the kernel path's namespace, and let its programs load without speculation barriers.
var startCapabilities = []libcap.Value{libcap.SYS_ADMIN, libcap.PERFMON}

// dropStartCapabilities takes them from every thread, for good.
func dropStartCapabilities() error {
	set := libcap.GetProc()
	// Without CAP_SETPCAP the bounding set stays. It matters only to a program that executes another.
	if may, _ := set.GetFlag(libcap.Effective, libcap.SETPCAP); may {
		_ = libcap.DropBound(startCapabilities...)
	}
	for _, flag := range []libcap.Flag{libcap.Effective, libcap.Permitted, libcap.Inheritable} {
		if err := set.SetFlag(flag, false, startCapabilities...); err != nil {
			return fmt.Errorf("drop capabilities: %w", err)
		}
	}
	if err := set.SetProc(); err != nil {
		return fmt.Errorf("drop capabilities: %w", err)
	}
	return nil
}

func keepsBPF() bool {
	has, _ := libcap.GetProc().GetFlag(libcap.Effective, libcap.BPF)
	return has
}
