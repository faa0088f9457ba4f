package render

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/trouble"
)

func sixTunnels() (status control.Status) {
	for i := range 6 {
		status.Tunnels = append(status.Tunnels, healthyTunnel(fmt.Sprint("tun", i)))
	}
	return status
}

func TestTableExplainsNoHealthyTunnel(t *testing.T) {
	status := sixTunnels()
	for i := range status.Tunnels {
		s := &status.Tunnels[i]
		s.SendChecksum, s.Reason, s.Advice = "calculated", "port_not_enabled", "List the port."
	}
	if text := (Screen{}).Status(status, now); strings.Contains(text, "why") || strings.Contains(text, "List the port") {
		t.Error(text)
	}
}

func TestTableShowsTheLossThatTheAlertFiresOn(t *testing.T) {
	alerts, err := os.ReadFile("../../../packaging/alerts.yml")
	if want := fmt.Sprintf("(udptund_tunnel_loss_ratio[5m]) > %v\n", trouble.NotableLoss); err != nil || !strings.Contains(string(alerts), want) {
		t.Errorf("the alerts lack %q: %v", want, err)
	}
	status := sixTunnels()
	status.Tunnels[4].Loss.Tx = new(0.03)
	text := Screen{}.Status(status, now)
	if strings.Count(text, "3.0%") != 2 || !strings.Contains(text, "tun4: up\n  loss       3.0% sending") || strings.Contains(text, "tun3: ") ||
		strings.Count(text, "up (!)") != 1 || !strings.Contains(text, ", 1 losing data") {
		t.Error(text)
	}
}

func TestDataThatGoesBySocketIsNotCalledKernel(t *testing.T) {
	status := sixTunnels()
	status.Tunnels[0].SocketShare = 0.98
	table, one := Screen{}.Status(status, now), Screen{}.Status(statusOf(status.Tunnels[0]), now)
	if strings.Count(table, "socket") != 1 || !strings.Contains(one, "on the socket path") {
		t.Error(table, one)
	}
}
