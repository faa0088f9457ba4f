package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/daemon/config"
)

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Validate a config file, and print its settings as understood",
		Long: `Validate a config file, its included files and its key files as run would, and
list every error with its line. A valid config is printed as one file, with its
defaults filled in; files that mean the same print the same, and of a key only
the fingerprint is shown. It warns of tunnels whose addresses or routes clash.
It needs no privilege, and looks at neither the host's devices nor the network.
Run as root on a file in /etc/udptund, it warns if the systemd service's user
could not read it all.`,
		Args: cobra.NoArgs,
	}
	path := cmd.Flags().StringP("config", "c", config.DefaultPath, "the config `file`")
	strict := cmd.Flags().Bool("strict", false, "fail, rather than warn, if the service's user could not read it all")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		file, err := config.Load(*path)
		if err != nil {
			return err
		}
		unreadable := checkAsService(*path)
		if unreadable != nil && *strict {
			return unreadable
		}
		_, err = fmt.Fprint(cmd.OutOrStdout(), file)
		for _, warning := range file.Warnings {
			fmt.Fprintln(cmd.ErrOrStderr(), "Warning:", warning)
		}
		// The file is still valid for a daemon that runs as root.
		if unreadable != nil {
			fmt.Fprintln(cmd.ErrOrStderr(), "\nWarning:", unreadable)
		}
		return err
	}
	return cmd
}
