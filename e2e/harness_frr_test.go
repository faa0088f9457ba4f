package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
)

// fetchFRR returns a root file system that holds FRR. `make e2e` has fetched it already.
func fetchFRR(t *testing.T) string {
	t.Helper()
	var complaint strings.Builder
	cmd := exec.Command("../scripts/fetch-debian", "frr")
	cmd.Stderr = &complaint
	root, err := cmd.Output()
	if err != nil {
		t.Fatalf("fetch FRR: %v\n%s", err, &complaint)
	}
	return strings.TrimSpace(string(root))
}

// frr is zebra and bgpd in one host.
type frr struct {
	host *lab.Host
	// root is shared by all hosts. state is this one's, and stands in for the directories that FRR writes to.
	root, state string
}

// startFRR returns once the daemons have taken the configuration.
func startFRR(t *testing.T, root string, host *lab.Host, conf string) frr {
	t.Helper()
	f := frr{host, root, t.TempDir()}
	for _, dir := range []string{"run/frr", "var/lib/frr", "var/tmp"} {
		must(t, os.MkdirAll(filepath.Join(f.state, dir), 0o755))
	}
	must(t, os.Symlink("/run", filepath.Join(f.state, "var/run")))
	must(t, os.WriteFile(filepath.Join(f.state, "run/frr.conf"), []byte(conf), 0o600))
	for _, daemon := range []string{"zebra", "bgpd"} {
		host.Spawn(exec.Command("unshare", f.inRoot("/usr/lib/frr/"+daemon, "-u", "root", "-g", "root", "-P", "0", "--log", "stdout", "--log-level", "warnings")...))
		lab.Wait(t, lab.Patience, daemon+" in "+host.Name, func() bool {
			_, err := os.Stat(filepath.Join(f.state, "run/frr", daemon+".vty"))
			return err == nil
		})
	}
	f.vtysh("-f", "/run/frr.conf")
	return f
}

// inRoot returns the arguments with which unshare runs one of FRR's programs.
func (f frr) inRoot(command ...string) []string {
	const script = `root=$1 state=$2; shift 2
		mount --bind "$state/run" "$root/run"
		mount --bind "$state/var" "$root/var"
		mount --rbind /dev "$root/dev"
		mount --rbind /proc "$root/proc"
		exec chroot "$root" "$@"`
	return slices.Concat([]string{"--mount", "sh", "-ec", script, "sh", f.root, f.state}, command)
}

func (f frr) vtysh(args ...string) string {
	return f.host.Run("unshare", f.inRoot(append([]string{"vtysh"}, args...)...)...)
}
