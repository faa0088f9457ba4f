package main

import (
	"fmt"

	"github.com/spf13/cobra"
)

// version is also read by the Makefile, to name the packages.
const version = "0.4.0"

func newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprint(cmd.OutOrStdout(), versionLine())
			return err
		},
	}
}

func versionLine() string { return "udptund " + version + "\n" }
