package main

import (
	"encoding/json"
	"io"

	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/daemon/config"
	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/printable"
)

// socketFlag gives cmd its --socket flag, and returns the client that the flag steers.
func socketFlag(cmd *cobra.Command) *control.Client {
	client := new(control.Client)
	cmd.Flags().StringVar(&client.Socket, "socket", config.DefaultSocket, "`path` of the daemon's control socket")
	if socket, ok := control.ServiceSocket(); ok {
		client.Socket = socket
	}
	return client
}

// completeTunnels offers the running daemon's tunnels to the shell.
func completeTunnels(client *control.Client) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
		var names []cobra.Completion
		if len(args) == 0 {
			// With no daemon to ask, there is nothing to offer.
			status, _ := client.Status(cmd.Context(), control.Query{NoHistory: true})
			for _, t := range status.Tunnels {
				names = append(names, printable.String(t.Name))
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}

// writeJSON writes one value; with no indent, on one line.
func writeJSON(w io.Writer, value any, indent string) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	return encoder.Encode(value)
}
