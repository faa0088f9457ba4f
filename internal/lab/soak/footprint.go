package main

import (
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

const metricsAddress = "[::1]:9681"

// gauges are the parts of a footprint, and by how much each may rise without counting as growth.
var gauges = [...]struct {
	title, metric string
	unit, slack   float64
}{
	// Resident memory moves with the garbage collector's cycle.
	{"Resident MiB", "process_resident_memory_bytes", 1 << 20, 2},
	// The scrape counts its own goroutines, one of which comes and goes.
	{"Goroutines", "go_goroutines", 1, 1},
	{"Descriptors", "process_open_fds", 1, 0},
}

// footprint is what the steady daemon holds between two troubles.
type footprint [len(gauges)]float64

func (f footprint) String() string {
	return fmt.Sprintf("%.1f MiB, %.0f goroutines, %.0f descriptors", f[0], f[1], f[2])
}

func (b *bed) footprint() (f footprint) {
	var page []byte
	must(b.t, "scrape the metrics", b.steady.Do(func() error {
		conn, err := net.Dial("tcp6", metricsAddress)
		if err != nil {
			return err
		}
		defer conn.Close()
		if err := conn.SetDeadline(time.Now().Add(lab.Patience)); err != nil {
			return err
		}
		fmt.Fprint(conn, "GET /metrics HTTP/1.0\r\n\r\n")
		page, err = io.ReadAll(conn)
		return err
	}))
	for i, g := range gauges {
		_, value, _ := strings.Cut(string(page), "\n"+g.metric+" ")
		_, err := fmt.Sscan(value, &f[i])
		must(b.t, "read "+g.metric, err)
		f[i] /= g.unit
	}
	return f
}
