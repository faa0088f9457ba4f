package tunnel

import (
	"context"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/store"
)

// Open is the type of system.Open.
type Open = func(system.Options) (system.System, error)

// StartInStagesOn is StartInStages on another System than the process's own.
func StartInStagesOn(open Open, cfg Config, log hclog.Logger) (*Endpoint, func(context.Context) error, error) {
	e, err := start(open, new(store.Store), cfg, log)
	return e, e.makeDeferredDevices, err
}

// StartOn is the same for Start.
func StartOn(open Open, cfg Config, log hclog.Logger) (*Endpoint, error) {
	e, finish, err := StartInStagesOn(open, cfg, log)
	if err != nil {
		return nil, err
	}
	return e, finish(context.Background())
}
