package tunnel_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/tunnel"
)

// Starting an endpoint needs CAP_NET_ADMIN.
func ExampleStart() {
	spec := tunnel.NewSpec("tun0", "2001:db8:b::1")
	spec.Addresses = []netip.Prefix{netip.MustParsePrefix("10.77.0.1/24")}
	zero := []tunnel.PortRange{{First: spec.Port, Last: spec.Port}}

	endpoint, err := tunnel.Start(tunnel.Config{SendZeroPorts: zero, ReceiveZeroPorts: zero, Tunnels: []tunnel.Spec{spec}}, hclog.Default())
	if err != nil {
		log.Fatal(err)
	}
	defer endpoint.Close()

	for _, t := range endpoint.Status().Tunnels {
		fmt.Println(t.Name, t.State, t.Detail)
	}
}
