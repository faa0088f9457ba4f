package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/daemon/config"
	"github.com/udptund/udptund/middlebox"
)

func newMiddleboxCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "middlebox",
		Short: "On a router, forward zero checksums on listed ports only",
		Long: `On a Linux router, forward IPv6 UDP datagrams with a zero checksum only to the
listed ports (RFC 6936 section 5). Datagrams with a checksum pass as before.
The rules live in the nftables table "ip6 udptund", and need no daemon.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(newMiddleboxApplyCommand(), newMiddleboxStatusCommand(), newMiddleboxRemoveCommand())
	for _, sub := range cmd.Commands() {
		sub.ValidArgsFunction = cobra.NoFileCompletions
		explainArgs(sub)
	}
	return cmd
}

func newMiddleboxApplyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "apply PORT|RANGE...",
		Short:   "Set the ports to which zero checksums are forwarded",
		Long:    "Set the ports to which zero checksums are forwarded. The list replaces the one\nin force in one step, and the counters are kept.",
		Example: "  udptund middlebox apply 6081 7000-7009",
	}
	none := cmd.Flags().Bool("none", false, "forward zero checksums to no port at all")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var ports []middlebox.PortRange
		for _, word := range strings.Fields(strings.ReplaceAll(strings.Join(args, " "), ",", " ")) {
			r, err := config.ParsePortRange(word)
			if err != nil {
				return err
			}
			ports = append(ports, middlebox.PortRange(r))
		}
		if *none != (len(ports) == 0) {
			return usageError(cmd, errors.New("give either ports, such as 6081 7000-7009, or --none"))
		}
		if err := middlebox.Apply(ports); err != nil {
			return err
		}
		status, err := middlebox.Read()
		if err != nil {
			return err
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), middleboxPolicy(status.Ports))
		return err
	}
	return cmd
}

func newMiddleboxStatusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show the ports and the counters", Args: cobra.NoArgs}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		status, err := middlebox.Read()
		switch {
		case errors.Is(err, middlebox.ErrNotApplied):
			return fmt.Errorf("%w; apply them with `udptund middlebox apply PORT`", err)
		case err != nil:
			return err
		case *asJSON:
			return writeJSON(cmd.OutOrStdout(), status, "  ")
		}
		return writeMiddleboxStatus(cmd.OutOrStdout(), status)
	}
	return cmd
}

func newMiddleboxRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "remove",
		Short: "Remove the rules and their counters",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := middlebox.Remove(); err != nil {
				return err
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "udptund does not filter zero checksums on this router now.")
			return err
		},
	}
}

func middleboxPolicy(ports []middlebox.PortRange) string {
	if len(ports) == 0 {
		return "Zero checksums are dropped on every port."
	}
	words := make([]string, len(ports))
	for i, r := range ports {
		words[i] = r.String()
	}
	return "Zero checksums are forwarded to " + strings.Join(words, ", ") + ", and dropped on every other port."
}

func writeMiddleboxStatus(w io.Writer, s middlebox.Status) error {
	const row = "%-13s%-8s%-10s%14v%18v\n"
	_, err := io.WriteString(w, middleboxPolicy(s.Ports)+"\n\n"+
		fmt.Sprintf(row, "CHECKSUM", "PORT", "ACTION", "PACKETS", "BYTES")+
		fmt.Sprintf(row, "zero", "listed", "forward", s.ZeroForwarded.Packets, s.ZeroForwarded.Bytes)+
		fmt.Sprintf(row, "calculated", "listed", "forward", s.ChecksummedForwarded.Packets, s.ChecksummedForwarded.Bytes)+
		fmt.Sprintf(row, "zero", "other", "drop", s.ZeroDropped.Packets, s.ZeroDropped.Bytes))
	return err
}
