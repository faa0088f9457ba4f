package daemon

import (
	"context"
	"fmt"
	"os"
	"sync"
	"time"

	sd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/daemon/render"
)

const (
	// feedsPerTimeout lets a slow reload delay a feed or two without harm.
	feedsPerTimeout = 4
	fastestReport   = time.Second
	slowestReport   = 15 * time.Second
	// restPerLook holds the cost of looking at thousands of tunnels or peers to half a percent of a core.
	restPerLook = 200
	// Each progressInterval in which the daemon has got anywhere earns it timeoutExtension from then on.
	progressInterval = time.Second
	timeoutExtension = 90 * time.Second
)

// notify tells the service manager, if there is one.
func (d *daemon) notify(state string) {
	if _, err := sd.SdNotify(false, state); err != nil {
		d.log.Warn("cannot reach the service manager; check NOTIFY_SOCKET", "error", err)
	}
}

func (d *daemon) notifyReloading() {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // This clock always exists.
	d.notify(fmt.Sprintf("%s\nMONOTONIC_USEC=%d", sd.SdNotifyReloading, now.Nano()/1000))
}

// reportToManager keeps the line in `systemctl status` true, and feeds the watchdog.
// It feeds only after the endpoint has answered, so a stuck one is restarted.
func (d *daemon) reportToManager(ctx context.Context) {
	if os.Getenv("NOTIFY_SOCKET") == "" {
		return
	}
	feed := ""
	feedInterval := slowestReport
	if timeout, err := sd.SdWatchdogEnabled(false); err != nil {
		d.log.Warn("the watchdog is off", "error", err)
	} else if timeout > 0 {
		feed = sd.SdNotifyWatchdog + "\n"
		feedInterval = min(timeout/feedsPerTimeout, slowestReport)
	}
	var reported string
	var due time.Time
	for {
		start := time.Now()
		summary := d.statusLine()
		pause := max(time.Since(start)*restPerLook, fastestReport)
		if summary != reported || !start.Before(due) {
			d.notify(feed + "STATUS=" + summary)
			reported = summary
			due = start.Add(feedInterval)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(min(pause, time.Until(due))):
		}
	}
}

// statusLine quotes nothing from the config file, since any user can read it.
func (d *daemon) statusLine() string {
	line := render.Summary(d.Status())
	if d.configErrorText() != "" {
		line += "; the config file was refused, and the previous configuration is running (see `udptund status`)"
	}
	return line
}

// extendTimeouts keeps systemd from killing a start, a reload or a stop that is slow because there are many tunnels.
// Each of those opens, adopts or closes descriptors all along, so one that has stopped doing so gets no more time.
func (d *daemon) extendTimeouts() (stop func()) {
	if !d.managed {
		return func() {}
	}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-d.store.Progress():
				d.notify(fmt.Sprint("EXTEND_TIMEOUT_USEC=", timeoutExtension.Microseconds()))
			}
			select {
			case <-ctx.Done():
			case <-time.After(progressInterval):
			}
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}
