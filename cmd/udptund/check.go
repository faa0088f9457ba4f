package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/config"
)

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Validate a config file, and print its settings as understood",
		Long: `Validate a config file and its key files as run would, and list every error
with its line. A valid file is printed with its defaults filled in; files that
mean the same print the same, and no key is ever shown. It needs no privilege,
and looks at neither the host's devices nor the network.`,
		Args: cobra.NoArgs,
	}
	path := cmd.Flags().StringP("config", "c", config.DefaultPath, "the config `file`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		file, err := config.Load(*path)
		if err != nil {
			return err
		}
		_, err = fmt.Fprint(cmd.OutOrStdout(), file)
		return err
	}
	return cmd
}
