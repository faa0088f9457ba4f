package lab

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"time"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/tunnel"
)

// startPatience allows for thousands of tunnels on a busy machine.
const startPatience = time.Minute

// Daemon is `udptund run` in a host.
type Daemon struct {
	*Host
	// Process is the latest run. Its Output is the log.
	*Process
	Config Config
	// Dir is a private directory that holds ConfigPath and Socket, the control socket.
	Dir, ConfigPath, Socket string
	// Manager is set from the first start of a daemon that is Managed.
	Manager *Manager

	t T
}

// Prepare writes a configuration for A or B, but starts nothing.
func (n *Network) Prepare(end Node, options ...Option) *Daemon {
	n.t.Helper()
	h := end.host()
	dir, err := os.MkdirTemp(n.TempDir, "udptund-"+h.Name+"-")
	h.must("create a directory", err)
	n.t.Cleanup(func() { _ = os.RemoveAll(dir) })
	d := &Daemon{
		Host: h, t: n.t,
		Dir: dir, ConfigPath: filepath.Join(dir, "config.toml"), Socket: filepath.Join(dir, "control.sock"),
	}
	d.Config = Config{Daemon: Table{"control_socket": d.Socket}, ZeroChecksum: Table{}, Local: h, Remote: n.other(h), Binary: n.Binary}
	first := AddTunnel(Table{"name": Device, "addresses": []string{subnet(h.Inner6), subnet(h.Inner4)}})
	d.Configure(first, Options(options...))
	return d
}

// Start runs a daemon in A or B, and returns once it has made its tunnels.
func (n *Network) Start(end Node, options ...Option) *Daemon {
	n.t.Helper()
	d := n.Prepare(end, options...)
	d.Start()
	return d
}

// StartPair runs a daemon at each end, and returns once both say that their first tunnel is up.
func (n *Network) StartPair(options ...Option) (a, b *Daemon) {
	n.t.Helper()
	a = n.Prepare(n.A, options...)
	b = n.Prepare(n.B, options...)
	a.Launch()
	b.Launch()
	a.WaitStarted()
	b.WaitStarted()
	a.WaitState("up")
	b.WaitState("up")
	return a, b
}

// Configure edits the configuration and writes the file. The daemon is not told.
func (d *Daemon) Configure(options ...Option) {
	d.t.Helper()
	Options(options...)(&d.Config)
	text, err := d.Config.encode()
	d.must("encode the configuration", err)
	d.WriteFile(filepath.Base(d.ConfigPath), text)
}

// WriteFile puts a private file in Dir, and returns its path.
func (d *Daemon) WriteFile(name, text string) string {
	d.t.Helper()
	path := filepath.Join(d.Dir, name)
	d.must("write "+name, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// Launch starts the process, with more flags for `run`, and does not wait for it.
func (d *Daemon) Launch(flags ...string) {
	d.t.Helper()
	line := slices.Concat(d.Config.Wrapper, []string{d.Config.Binary, "run", "-c", d.ConfigPath}, flags)
	cmd := command(line[0], line[1:]...)
	if d.Config.Managed {
		if d.Manager == nil {
			d.Manager = newManager(d.t, d.Dir)
		}
		cmd = d.Manager.command(line)
	}
	d.Process = d.Spawn(cmd)
}

// Replace has a new process take over with --replace, and requires the old one to exit cleanly.
func (d *Daemon) Replace() {
	d.t.Helper()
	old := d.Process
	d.Launch("--replace")
	d.WaitStarted()
	d.must("stop the old daemon", old.WaitExit(Patience))
}

// Start starts the process, again if it was stopped or killed, and waits until it has made its tunnels.
func (d *Daemon) Start() {
	d.t.Helper()
	d.Launch()
	d.WaitStarted()
	d.Status()
}

// startedLine matches in a log of text or of JSON.
var startedLine = regexp.MustCompile(` started: |"@message":"started"`)

// WaitStarted waits until the daemon logs that it has made its tunnels. An answer to status does not show that.
func (d *Daemon) WaitStarted() {
	d.t.Helper()
	started := func() bool { return startedLine.MatchString(d.Output()) }
	poll(startPatience, func() bool { return started() || !d.Running() })
	if !started() {
		d.t.Fatalf("%s: the daemon has not started", d.Name)
	}
}

// Stop sends SIGTERM, and requires a clean exit.
func (d *Daemon) Stop() {
	d.t.Helper()
	d.Signal(syscall.SIGTERM)
	d.must("stop the daemon", d.WaitExit(Patience))
}

// Restart is Stop and Start.
func (d *Daemon) Restart() {
	d.t.Helper()
	d.Stop()
	d.Start()
}

// Reload is Configure, and then a reload that must succeed.
func (d *Daemon) Reload(options ...Option) {
	d.t.Helper()
	d.Configure(options...)
	_, err := d.client().Reload(context.Background())
	d.must("reload", err)
}

// Command runs a subcommand that talks to this daemon, such as status, reload or probe.
func (d *Daemon) Command(args ...string) Result {
	d.t.Helper()
	return d.Exec(d.Config.Binary, append(slices.Clip(args), "--socket", d.Socket)...)
}

func (d *Daemon) client() control.Client { return control.Client{Socket: d.Socket} }

// Status asks the daemon for its status, and waits for one that is still starting.
func (d *Daemon) Status() tunnel.Status {
	d.t.Helper()
	return d.query("")
}

func (d *Daemon) query(name string) tunnel.Status {
	d.t.Helper()
	var status control.Status
	var err error
	poll(Patience, func() bool {
		status, err = d.client().Status(context.Background(), control.Query{Name: name})
		return err == nil || !d.Running()
	})
	d.must("read the daemon's status", err)
	return status.Status
}

// Tunnel returns the status of the first tunnel.
func (d *Daemon) Tunnel() tunnel.TunnelStatus {
	d.t.Helper()
	name, _ := d.Config.Tunnels[0]["name"].(string)
	return d.TunnelNamed(name)
}

// TunnelNamed returns the status of one tunnel.
func (d *Daemon) TunnelNamed(name string) tunnel.TunnelStatus {
	d.t.Helper()
	return d.query(name).Tunnels[0]
}

// Drops adds up the packets dropped for a cause, over all tunnels and ports. An empty cause means all causes.
func (d *Daemon) Drops(cause string) (total uint64) {
	d.t.Helper()
	add := func(drops map[string]uint64) {
		for name, count := range drops {
			if cause == "" || cause == name {
				total += count
			}
		}
	}
	status := d.Status()
	for _, t := range status.Tunnels {
		add(t.Drops)
	}
	for _, port := range status.Ports {
		add(port.Drops)
	}
	return total
}

// WaitFor waits until the first tunnel's status meets a condition, and returns how long that took.
func (d *Daemon) WaitFor(limit time.Duration, what string, met func(tunnel.TunnelStatus) bool) time.Duration {
	d.t.Helper()
	took, ok := poll(limit, func() bool { return met(d.Tunnel()) })
	if !ok {
		d.t.Fatalf("%s: waited %v in vain for %s; %s", d.Name, limit, what, d.describe())
	}
	return took
}

func (d *Daemon) describe() string {
	d.t.Helper()
	status := d.Status()
	status.Tunnels = status.Tunnels[:min(len(status.Tunnels), 3)]
	text, err := json.Marshal(status)
	d.must("encode the status", err)
	return "the status is " + string(text)
}

// WaitState waits until the first tunnel is "waiting", "down" or "up".
func (d *Daemon) WaitState(state string) time.Duration {
	d.t.Helper()
	return d.WaitFor(Patience, "state "+state, func(s tunnel.TunnelStatus) bool { return s.State == state })
}

// The kinds of checksum that a daemon sends.
const (
	Zero       = "zero"
	Calculated = "calculated"
)

// WaitSending waits until the first tunnel is up and sends Zero or Calculated checksums.
func (d *Daemon) WaitSending(checksum string) time.Duration {
	d.t.Helper()
	return d.WaitFor(Patience, checksum+" checksums", func(s tunnel.TunnelStatus) bool {
		return s.State == "up" && s.SendChecksum == checksum
	})
}

// WaitReason waits until the first tunnel gives a reason, such as "path_drops_zero".
func (d *Daemon) WaitReason(reason string) time.Duration {
	d.t.Helper()
	return d.WaitFor(Patience, "reason "+reason, func(s tunnel.TunnelStatus) bool { return s.Reason == reason })
}

// WaitDrops waits until Drops reaches a count.
func (d *Daemon) WaitDrops(cause string, count uint64) {
	d.t.Helper()
	if _, ok := poll(Patience, func() bool { return d.Drops(cause) >= count }); !ok {
		d.t.Fatalf("%s: want %d drops for %q, but there are %d; %s", d.Name, count, cause, d.Drops(cause), d.describe())
	}
}

// RequireSending stops the lab unless the first tunnel is up and sends this kind of checksum now.
func (d *Daemon) RequireSending(checksum string) {
	d.t.Helper()
	if s := d.Tunnel(); s.State != "up" || s.SendChecksum != checksum {
		d.t.Fatalf("%s: want %s checksums; %s", d.Name, checksum, d.describe())
	}
}

// WaitDatapath waits until the first tunnel sends plain data on a datapath.
func (d *Daemon) WaitDatapath(datapath tunnel.Datapath) time.Duration {
	d.t.Helper()
	return d.WaitFor(Patience, "the "+string(datapath)+" path", func(s tunnel.TunnelStatus) bool { return s.Datapath == datapath })
}
