package probing

import (
	"math/rand/v2"
	"time"

	"github.com/udptund/udptund/internal/wire/packet"
)

// Rand draws the random parts of probes.
type Rand struct{ *rand.Rand }

// NewRand draws from source, or from the runtime's ChaCha8 generator if it is nil.
func NewRand(source rand.Source) Rand {
	if source == nil {
		source = runtimeSource{}
	}
	return Rand{rand.New(source)}
}

type runtimeSource struct{}

func (runtimeSource) Uint64() uint64 { return rand.Uint64() }

// Flow returns entropy whose low 20 bits, the flow label, are not zero.
func (r Rand) Flow() uint32 {
	for {
		if flow := r.Uint32(); flow&packet.LabelMask != 0 {
			return flow
		}
	}
}

// Bool is true half of the time.
func (r Rand) Bool() bool { return r.Uint64()&1 == 0 }

// Jitter shortens a period by up to a quarter, so that paths do not fall into step.
func (r Rand) Jitter(period time.Duration) time.Duration {
	return period - time.Duration(r.Int64N(int64(period/4)+1))
}
