package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"slices"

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

// parsePeer reads the ADDRESS of an overlay's peer.
func parsePeer(text string) (netip.Addr, error) {
	address, err := netip.ParseAddr(text)
	if err != nil || !address.Is6() || address.Is4In6() {
		return netip.Addr{}, fmt.Errorf("%q is not an IPv6 address; give the peer's outer address, as `udptund status` shows it", text)
	}
	return address, nil
}

// completeNameAndPeer offers the shell the running daemon's tunnels and overlays, and after an overlay its peers.
// With no daemon to ask, there is nothing to offer.
func completeNameAndPeer(client *control.Client) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
		var words []cobra.Completion
		switch len(args) {
		case 0:
			status, _ := client.Status(cmd.Context(), control.Query{NoHistory: true, MaxPeers: 1})
			for _, t := range status.Tunnels {
				words = append(words, printable.String(t.Name))
			}
			for _, o := range status.Overlays {
				words = append(words, printable.String(o.Name))
			}
		case 1:
			status, _ := client.Status(cmd.Context(), control.Query{Name: args[0], NoHistory: true})
			for _, o := range status.Overlays {
				for _, p := range o.Peers {
					words = append(words, printable.String(p.Remote))
				}
			}
			slices.Sort(words)
			words = slices.Compact(words)
		}
		return words, cobra.ShellCompDirectiveNoFileComp
	}
}

// writeJSON writes one value; with no indent, on one line.
func writeJSON(w io.Writer, value any, indent string) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	return encoder.Encode(value)
}
