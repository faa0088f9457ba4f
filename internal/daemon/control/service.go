package control

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// The command that systemd runs to reload a service must find its socket. The config file
// cannot tell, since it may be broken or name a new one. So the daemon leaves a link in the
// service's RuntimeDirectory, named for its process, which systemd gives that command as MAINPID.

// serviceLink returns the link's path, or "" outside a service.
func serviceLink(pid string) string {
	dir, _, _ := strings.Cut(os.Getenv("RUNTIME_DIRECTORY"), ":")
	if dir == "" || pid == "" {
		return ""
	}
	return filepath.Join(dir, "control."+pid)
}

// Advertise lets ServiceSocket find this process's socket, until withdraw is called.
func Advertise(socket string) (withdraw func(), err error) {
	link := serviceLink(strconv.Itoa(os.Getpid()))
	if link == "" {
		return func() {}, nil
	}
	withdraw = func() { _ = os.Remove(link) }
	socket, err = filepath.Abs(socket)
	if err != nil {
		return withdraw, err
	}
	// A daemon that was killed may have had our process id.
	if err := os.Remove(link); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return withdraw, err
	}
	return withdraw, os.Symlink(socket, link)
}

// ServiceSocket returns the socket of the daemon in whose service this command runs, if there is one.
func ServiceSocket() (string, bool) {
	socket, err := os.Readlink(serviceLink(os.Getenv("MAINPID")))
	return socket, err == nil
}
