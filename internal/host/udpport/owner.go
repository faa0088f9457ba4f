package udpport

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/store"
)

// Linux lets sockets share a port only if they belong to one user. Inherited ones may be another user's.
// They stay that user's, because a predecessor that still runs may have to go on with them.

// matchOwner gives a new socket to the user who owns a member of the group that it is to join.
func matchOwner(fd, member int) error {
	var ours, theirs unix.Stat_t
	if err := errors.Join(unix.Fstat(fd, &ours), unix.Fstat(member, &theirs)); err != nil {
		return err
	}
	if ours.Uid == theirs.Uid {
		return nil
	}
	if err := unix.Fchown(fd, int(theirs.Uid), -1); err != nil {
		return fmt.Errorf("its UDP sockets belong to user %d, and sharing their ports takes that user or CAP_CHOWN: %w", theirs.Uid, err)
	}
	return nil
}

// checkOwner says why this process could add no socket to the group of an inherited one, if so.
func checkOwner(member int) error {
	var stat unix.Stat_t
	if err := unix.Fstat(member, &stat); err != nil {
		return err
	}
	if int(stat.Uid) == os.Geteuid() {
		return nil
	}
	trial, err := newSocket()
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(trial) }()
	return matchOwner(trial, member)
}

// CheckOwners says why this process cannot serve the sockets among some items, if their owner is the cause.
func CheckOwners(items []store.Item) error {
	for _, it := range items {
		if !it.Is(store.Socket) {
			continue
		}
		if err := checkOwner(it.FDs[0]); err != nil {
			return err
		}
	}
	return nil
}
