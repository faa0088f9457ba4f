package demo

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	tunPath = "/dev/net/tun"
	// nestedVariable marks the copy of the demo that runs in a user namespace.
	nestedVariable = "UDPTUND_DEMO_IN_USER_NAMESPACE"
	needRoot       = "run the demo as root, with sudo (a container needs --privileged)"
)

func checkTUN() error {
	file, err := os.OpenFile(tunPath, os.O_RDWR, 0)
	switch {
	case err == nil:
		return file.Close()
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("this user may not open %s, which the demo needs; %s, or give the device its usual mode, 0666", tunPath, needRoot)
	}
	return fmt.Errorf("%w; the demo needs the TUN driver: run `modprobe tun`, or pass the device to this container", err)
}

// privileged reports whether this process, and the daemons that it starts, can build networks.
func privileged() bool {
	const needed = 1<<unix.CAP_SYS_ADMIN | 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && os.Geteuid() == 0 && sets[0].Effective&needed == needed
}

func inUserNamespace() bool { return os.Getenv(nestedVariable) != "" }

// runInUserNamespace runs the demo again, as the root of namespaces of its own.
func runInUserNamespace(binary string, out io.Writer) error {
	var complaint strings.Builder
	cmd := exec.Command(binary, "demo")
	cmd.Env = append(os.Environ(), nestedVariable+"=1")
	cmd.Stdout = out
	cmd.Stderr = &complaint
	cmd.SysProcAttr = &syscall.SysProcAttr{
		// Threads can only return to a network namespace, and mount in a mount namespace, that the user owns.
		Cloneflags:  unix.CLONE_NEWUSER | unix.CLONE_NEWNET | unix.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   syscall.SIGKILL,
	}
	runtime.LockOSThread() // Pdeathsig fires when the thread that forked ends.
	defer runtime.UnlockOSThread()
	if err := cmd.Start(); err != nil {
		cause := errors.Unwrap(err)
		if errors.Is(err, unix.ENOSPC) {
			cause = errors.New("sysctl user.max_user_namespaces")
		}
		return fmt.Errorf("without root the demo needs a user namespace, and this system refuses one (%w); %s", cause, needRoot)
	}
	if err := cmd.Wait(); err != nil {
		if complaint.Len() == 0 {
			return fmt.Errorf("the demo stopped: %w", err)
		}
		return errors.New(strings.TrimSpace(complaint.String()))
	}
	return nil
}

// withRemedy adds what to do about a refusal. Some systems allow a user namespace, but little in it.
func withRemedy(err error) error {
	if errors.Is(err, fs.ErrPermission) || inUserNamespace() {
		return fmt.Errorf("%w\nthis system may restrict namespaces; %s", err, needRoot)
	}
	return err
}

// privateDir returns a file system in memory that is mounted nowhere, so that it
// vanishes with this process. The file's Name is a path to it.
func privateDir() (*os.File, error) {
	context, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	if err == nil {
		defer unix.Close(context)
		err = unix.FsconfigCreate(context)
	}
	var fd int
	if err == nil {
		fd, err = unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, 0)
	}
	if err != nil {
		return nil, fmt.Errorf("create a private file system for the demo: %w", err)
	}
	return os.NewFile(uintptr(fd), fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd)), nil
}
