// Soak runs checked traffic through udptund under random faults, reloads and restarts. It fails on a
// corrupt byte, on traffic that does not return, and on a daemon that grows. Run it as root.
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
