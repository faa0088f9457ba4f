package main

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/daemon/config"
)

// serviceUser is the user of the packaged service.
const serviceUser = "udptund"

// checkAsService says what keeps the packaged service from reading a file that root has read.
// It has nothing to say about a file elsewhere, to another user, or without the package.
func checkAsService(path string) error {
	path, err := filepath.Abs(path)
	account, lookupErr := user.Lookup(serviceUser)
	packageInstalled := lookupErr == nil
	inServiceFolder := err == nil && filepath.Dir(path) == filepath.Dir(config.DefaultPath)
	if !packageInstalled || !inServiceFolder || os.Geteuid() != 0 {
		return nil
	}
	result := make(chan error)
	go func() {
		runtime.LockOSThread() // It is never unlocked, so no other goroutine gets these credentials.
		if accessFilesAs(account) != nil {
			result <- nil // In a sandbox, root may not be allowed to find out.
			return
		}
		_, err := config.Load(path)
		result <- err
	}()
	if err := <-result; err != nil {
		return fmt.Errorf("the systemd service runs as the user %s, and would fail:\n%w\nTo mend it: chown root:%[1]s FILE; chmod 640 FILE (750 for a folder)", serviceUser, err)
	}
	return nil
}

// accessFilesAs gives the calling thread the file permissions of an account.
func accessFilesAs(account *user.User) error {
	names, err := account.GroupIds()
	if err != nil {
		return err
	}
	groups := make([]int, len(names))
	for i, name := range names {
		groups[i], err = strconv.Atoi(name)
		if err != nil {
			return err
		}
	}
	uid, badUser := strconv.Atoi(account.Uid)
	gid, badGroup := strconv.Atoi(account.Gid)
	if err := errors.Join(badUser, badGroup); err != nil {
		return err
	}
	return errors.Join(unix.Setgroups(groups), unix.Setfsgid(gid), unix.Setfsuid(uid))
}
