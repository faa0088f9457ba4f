// Soak runs checked traffic through udptund under random faults, reloads and restarts. It fails on a
// corrupt byte, on a datagram that a restart or a crash loses, on traffic that stands still for 45 s after a trouble, and on
// a steady daemon that grows between the second and last quarters of the run: by one descriptor, two goroutines or 2 MiB. Run it as root.
//
// Most troubles last 1 to 5 s. Every network meets loss, a dead path, rewritten flow labels, corrupt payloads, a deleted device,
// and stops, restarts and crashes of the peer. The networks "kernel" and "socket" also meet dropped zero checksums, corrupt
// keepalives, a smaller MTU, forged reports and reloads. In "spoke", the NAT forgets its mappings or keeps dead ones, and the first
// uplink dies or gets a new prefix. Traffic must get past those while they last, and both paths be up again before the next.
//
// The router corrupts one byte of a packet, which a 16-bit inner checksum always catches. Heavier damage can pass such a checksum.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func main() {
	binary := flag.String("binary", "bin/udptund", "the udptund `program` to soak")
	duration := flag.Duration("duration", 10*time.Minute, "how long to run, if that is enough for every kind of trouble to come once")
	seed := flag.Uint64("seed", rand.Uint64N(1e6), "chooses the troubles and their order; random unless set")
	flag.Parse()
	if err := run(*binary, *duration, *seed); err != nil {
		fmt.Fprintf(os.Stderr, "soak: %v\nsoak: failed; -seed %d repeats the same troubles\n", err, *seed)
		os.Exit(1)
	}
}

func run(binary string, duration time.Duration, seed uint64) error {
	binary, err := filepath.Abs(binary)
	if err != nil {
		return err
	}
	start := time.Now()
	outcomes := []outcome{{datapath: tunnel.DatapathKernel}, {datapath: tunnel.DatapathSocket}, {datapath: tunnel.DatapathKernel, roams: true}}
	group, failed := errgroup.WithContext(context.Background())
	for i := range outcomes {
		group.Go(func() error {
			return lab.Run(os.Stderr, func(t lab.T) {
				b := newBed(t, binary, rand.New(rand.NewPCG(seed, uint64(i))), &outcomes[i])
				b.soak(failed, start, duration)
			})
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	fmt.Printf("Seed %d, %v:\n\n%s", seed, time.Since(start).Round(time.Second), summary(outcomes))
	for _, o := range outcomes {
		err = errors.Join(err, o.growth())
	}
	return err
}
