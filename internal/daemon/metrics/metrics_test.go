package metrics

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/tunnel"
)

func scrape(t *testing.T, snapshot Snapshot) string {
	t.Helper()
	server := New("127.0.0.1:0")
	defer server.Close()
	server.Start(func() Snapshot { return snapshot }, hclog.NewNullLogger())
	response, err := http.Get("http://" + server.listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return string(body)
}

func TestStatusBecomesSeries(t *testing.T) {
	icmp := tunnel.ICMPStatus{Accepted: 11, Rejected: 12, RejectedBy: map[string]uint64{"vni": 12}}
	text := scrape(t, Snapshot{Version: "1.2.3", ReloadFailed: true, Status: tunnel.Status{
		Tunnels: []tunnel.TunnelStatus{{
			Name: "t", Description: `the "lab"`, Mode: "tap", Encap: "geneve", Peer: "udptund", VNI: 7, Local: "fd00::a", Remote: "fd00::b", Port: 6081,
			Condition:       tunnel.Condition{State: "up", SendChecksum: "calculated", Reason: "peer_refuses", Datapath: "socket", MTU: 1422, PathMTU: 1500},
			ReceiveChecksum: "zero", RTTMillis: 250, Since: time.UnixMilli(1500),
			Counters: tunnel.Counters{
				TxPackets: 1, TxBytes: 2, RxPackets: 3, RxBytes: 4,
				KernelTxPackets: 5, KernelRxPackets: 6, TxFragmented: 7, RxUnprotected: 8,
			},
			Drops: map[string]uint64{"malformed": 9}, ICMP: icmp,
			Warnings: []tunnel.Warning{{Kind: "loop"}, {Kind: "loop"}},
		}, {Name: "bad\xff\n"}},
		Ports: []tunnel.PortStatus{{Local: "fd00::a", Port: 6081, ReceiveZero: true, Drops: map[string]uint64{"unknown_peer": 10}, ICMP: icmp}},
	}})
	for want := range strings.Lines(`udptund_build_info{version="1.2.3"} 1
udptund_last_reload_successful 0
udptund_tunnel_info{description="the \"lab\"",encap="geneve",local="fd00::a",mode="tap",peer="udptund",port="6081",remote="fd00::b",tunnel="t",vni="7"} 1
udptund_tunnel_info{encap="",local="",mode="",peer="",port="0",remote="",tunnel="bad\\xff\\n",vni="0"} 1
udptund_tunnel_status{datapath="socket",reason="peer_refuses",receive_checksum="zero",send_checksum="calculated",state="up",tunnel="t"} 1
udptund_tunnel_up{tunnel="t"} 1
udptund_tunnel_up{tunnel="bad\\xff\\n"} 0
udptund_tunnel_troubled{tunnel="t"} 1
udptund_tunnel_sending_zero{tunnel="t"} 0
udptund_tunnel_kernel_path{tunnel="t"} 0
udptund_tunnel_last_change_timestamp_seconds{tunnel="t"} 1.5
udptund_tunnel_mtu_bytes{tunnel="t"} 1422
udptund_tunnel_path_mtu_bytes{tunnel="t"} 1500
udptund_tunnel_rtt_seconds{tunnel="t"} 0.25
udptund_tunnel_warning{kind="loop",tunnel="t"} 1
udptund_tunnel_packets_total{direction="tx",tunnel="t"} 1
udptund_tunnel_bytes_total{direction="tx",tunnel="t"} 2
udptund_tunnel_packets_total{direction="rx",tunnel="t"} 3
udptund_tunnel_bytes_total{direction="rx",tunnel="t"} 4
udptund_tunnel_kernel_packets_total{direction="tx",tunnel="t"} 5
udptund_tunnel_kernel_packets_total{direction="rx",tunnel="t"} 6
udptund_tunnel_fragmented_packets_total{tunnel="t"} 7
udptund_tunnel_unprotected_frames_total{tunnel="t"} 8
udptund_tunnel_drops_total{cause="malformed",tunnel="t"} 9
udptund_tunnel_icmp_reports_total{result="accepted",tunnel="t"} 11
udptund_tunnel_icmp_rejections_total{cause="vni",tunnel="t"} 12
udptund_port_zero_enabled{direction="rx",local="fd00::a",port="6081"} 1
udptund_port_zero_enabled{direction="tx",local="fd00::a",port="6081"} 0
udptund_port_drops_total{cause="unknown_peer",local="fd00::a",port="6081"} 10
udptund_port_icmp_reports_total{local="fd00::a",port="6081",result="rejected"} 12
# TYPE go_goroutines gauge
# TYPE process_open_fds gauge
`) {
		if !strings.Contains(text, want) {
			t.Errorf("missing %s", want)
		}
	}
}

func TestCloseFreesThePortEvenBeforeStart(t *testing.T) {
	first := New("127.0.0.1:0")
	if err := first.Bind(); err != nil {
		t.Fatal(err)
	}
	address := first.listener.Addr().String()
	second := New(address)
	if err := second.Bind(); err == nil || !strings.Contains(err.Error(), "metrics_listen") {
		t.Fatalf("a busy port gave %v", err)
	}
	first.Close()
	if err := second.Bind(); err != nil {
		t.Fatal(err)
	}
	second.Close()
}
