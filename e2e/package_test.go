package e2e

import (
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

// runBuild runs a build command in dir, giving way to the tests around it.
func runBuild(t *testing.T, dir string, command ...string) string {
	t.Helper()
	cmd := exec.Command("nice", command...)
	cmd.Dir = dir
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", command, err, output)
	}
	return string(output)
}

// scratchSystem is a view of this system in which changes to /etc, /usr and /var
// are private, and in which no service manager can be reached.
type scratchSystem struct {
	host   *lab.Host
	holder *lab.Process
}

func newScratchSystem(t *testing.T, host *lab.Host) scratchSystem {
	const setUp = `
		mount -t tmpfs tmpfs /run
		for dir in etc usr var; do
			mkdir /run/$dir.upper /run/$dir.work
			mount -t overlay -o lowerdir=/$dir,upperdir=/run/$dir.upper,workdir=/run/$dir.work overlay /$dir
		done
		echo mounted
		exec sleep infinity`
	t.Helper()
	holder := host.Spawn(exec.Command("unshare", "--mount", "sh", "-ec", setUp))
	holder.WaitOutput("mounted\n")
	return scratchSystem{host, holder}
}

// enter returns nsenter's arguments for a command. It starts in /, far from the checkout.
func (s scratchSystem) enter(command ...string) []string {
	return slices.Concat([]string{"--mount", "--target", fmt.Sprint(s.holder.Pid())}, command)
}

func (s scratchSystem) run(command ...string) string {
	return s.host.Run("nsenter", s.enter(command...)...)
}

// buildPackages runs `make package` for this machine, and returns the .deb.
func buildPackages(t *testing.T) string {
	t.Helper()
	dist := t.TempDir()
	runBuild(t, "..", "make", "package", "ARCHES="+runtime.GOARCH, "DIST="+dist)

	binary, err := elf.Open(filepath.Join(dist, "udptund-linux-"+runtime.GOARCH))
	must(t, err)
	defer binary.Close()
	if binary.Section(".interp") != nil {
		t.Error("the binary is not static")
	}
	debs, _ := filepath.Glob(filepath.Join(dist, "*.deb"))
	rpms, _ := filepath.Glob(filepath.Join(dist, "*.rpm"))
	if len(debs) != 1 || len(rpms) != 1 {
		t.Fatalf("got the packages %v and %v", debs, rpms)
	}
	return debs[0]
}

// installFromCopy runs `go install` in a copy of the tree, and then deletes the copy.
func installFromCopy(t *testing.T) string {
	t.Helper()
	tree := t.TempDir()
	bin := t.TempDir()
	const copyTree = `tar -c --exclude=./.git --exclude=./bin --exclude=./dist . | tar -x -C "$0"`
	runBuild(t, "..", "bash", "-o", "pipefail", "-c", copyTree, tree)
	runBuild(t, tree, "env", "GOBIN="+bin, "go", "install", "./cmd/udptund")
	must(t, os.RemoveAll(tree))
	return filepath.Join(bin, "udptund")
}

func TestInstalledBinariesRunTheDemo(t *testing.T) {
	t.Parallel()
	deb := buildPackages(t)
	installedByGo := installFromCopy(t)
	system := newScratchSystem(t, lab.NewHost(t, "scratch"))

	system.run("dpkg", "--install", deb)

	requireText(t, system.run("dpkg", "--listfiles", "udptund"), "/man8/udptund.8.gz", "/bash-completion/completions/udptund", "troubleshooting.md",
		"/usr/share/udptund/alerts.yml", "/usr/share/udptund/dashboard.json")
	port := fmt.Sprint(lab.Port)
	requireText(t, system.run("cat", "/usr/lib/firewalld/services/udptund.xml"), `protocol="udp" port="`+port+`"`)
	requireText(t, system.run("cat", "/etc/ufw/applications.d/udptund"), "ports="+port+"/udp")
	requireText(t, system.run("cat", "/usr/lib/NetworkManager/conf.d/90-udptund.conf"), "udptund-gro*", "managed=0")
	system.run("id", "udptund")
	system.run("runuser", "-u", "udptund", "--", "udptund", "check", "-c", "/usr/share/udptund/config.toml.example")
	// It exits with 0 after some complaints, such as one about an unknown key.
	verify := system.host.Exec("nsenter", system.enter("systemd-analyze", "verify", "--man=no", "udptund.service")...)
	if verify.ExitCode != 0 || strings.Contains(verify.Stdout+verify.Stderr, "udptund") {
		t.Errorf("systemd-analyze verify: %+v", verify)
	}

	heavy(t)
	var demos []*lab.Process
	for _, binary := range []string{"/usr/bin/udptund", installedByGo} {
		demos = append(demos, system.host.Spawn(exec.Command("nsenter", system.enter(binary, "demo")...)))
	}
	for _, demo := range demos {
		must(t, demo.WaitExit(time.Minute))
	}

	system.run("dpkg", "--purge", "udptund")
	system.run("test", "!", "-e", "/usr/bin/udptund")
}
