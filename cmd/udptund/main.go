// Command udptund tunnels IP and Ethernet over UDP over IPv6, with zero
// checksums wherever the path is proven to carry them.
package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/coreos/go-systemd/v22/journal"
	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/daemon"
	"github.com/udptund/udptund/internal/daemon/printable"
)

const (
	// exitProblems lets a health check tell trouble from a daemon that it cannot reach.
	exitProblems = 2
	// exitConfig is EX_CONFIG of sysexits.h. The systemd unit does not restart after it.
	exitConfig = 78
)

func main() {
	root := newRootCommand()
	if toJournal, _ := journal.StderrIsJournalStream(); toJournal {
		root.SetErr(daemon.Journal{Stream: os.Stderr})
	}
	if err := root.Execute(); err != nil {
		if errors.Is(err, errProblems) {
			os.Exit(exitProblems)
		}
		fmt.Fprintln(root.ErrOrStderr(), printable.Lines(err.Error()))
		if errors.As(err, new(daemon.ConfigError)) {
			os.Exit(exitConfig)
		}
		os.Exit(1)
	}
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "udptund",
		Short: "Self-healing VXLAN and Geneve over IPv6",
		Long: `udptund looks after the kernel's own VXLAN and Geneve devices (overlays), and
joins hosts with TUN or TAP devices of its own (tunnels). It measures their loss,
moves flows off a failing ECMP path, and sends zero UDP checksums only while the
network carries them. It does not encrypt.`,
		Version:       version,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetVersionTemplate(versionLine())
	root.SetFlagErrorFunc(usageError)
	root.AddCommand(
		newRunCommand(),
		newCheckCommand(),
		newKeyCommand(),
		newStatusCommand(),
		newReloadCommand(),
		newProbeCommand(),
		newMiddleboxCommand(),
		newDemoCommand(),
		newVersionCommand(),
	)
	for _, cmd := range root.Commands() {
		explainArgs(cmd)
	}
	return root
}

// explainArgs adds the usage to a command's complaints about its arguments.
func explainArgs(cmd *cobra.Command) {
	if check := cmd.Args; check != nil {
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			if err := check(cmd, args); err != nil {
				return usageError(cmd, err)
			}
			return nil
		}
	}
}

func usageError(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w\nusage: %s; see `%s --help`", err, cmd.UseLine(), cmd.CommandPath())
}
