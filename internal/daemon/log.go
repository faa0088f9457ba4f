package daemon

import (
	"bytes"
	"fmt"
	"io"

	"github.com/coreos/go-systemd/v22/journal"
	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/daemon/config"
)

func newLogger(settings config.Daemon, out io.Writer) hclog.Logger {
	_, toJournal := out.(Journal)
	asJSON := settings.LogFormat == "json"
	return hclog.New(&hclog.LoggerOptions{
		Output:     out,
		Level:      hclog.LevelFromString(settings.LogLevel),
		JSONFormat: asJSON,
		// The journal stamps each line itself. JSON keeps its keys wherever it goes.
		DisableTime: toJournal && !asJSON,
	})
}

// Journal writes to a stream that systemd's journal reads. It starts each line
// with a priority, as in sd-daemon(3), so that `journalctl -p` can select it.
type Journal struct{ Stream io.Writer }

var priorities = map[hclog.Level]journal.Priority{
	hclog.Trace: journal.PriDebug,
	hclog.Debug: journal.PriDebug,
	hclog.Info:  journal.PriInfo,
	hclog.Warn:  journal.PriWarning,
	hclog.Error: journal.PriErr,
}

// Write writes whole lines as errors.
func (j Journal) Write(lines []byte) (int, error) { return j.LevelWrite(hclog.Error, lines) }

// LevelWrite writes whole lines with the priority of a log level.
func (j Journal) LevelWrite(level hclog.Level, lines []byte) (int, error) {
	var prefixed []byte
	for line := range bytes.Lines(lines) {
		prefixed = fmt.Appendf(prefixed, "<%d>%s", priorities[level], line)
	}
	if _, err := j.Stream.Write(prefixed); err != nil {
		return 0, err
	}
	return len(lines), nil
}
