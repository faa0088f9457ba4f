package device

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Moved reports whether the device is in another network namespace than the caller. Its queues and
// its carrier work there as before. The rest is its new owner's to set, and its index may mean
// another link here, so the methods that take an index do nothing.
func (d *Device) Moved() bool { return moved(d.keeper) }

func moved(device int) bool {
	fd, err := unix.IoctlRetInt(device, unix.TUNGETDEVNETNS)
	if err != nil {
		// Only a namespace of another owner is closed to us. A deleted device gives EBADFD.
		return errors.Is(err, unix.EPERM)
	}
	defer unix.Close(fd)
	var its, ours unix.Stat_t
	if err := unix.Fstat(fd, &its); err != nil {
		return false
	}
	if err := unix.Stat("/proc/thread-self/ns/net", &ours); err != nil {
		return false
	}
	return its.Ino != ours.Ino
}
