package tunnel

import (
	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/store"
)

// StartOn is Start on another System than the process's own.
func StartOn(open func(system.Options) (system.System, error), cfg Config, log hclog.Logger) (*Endpoint, error) {
	return startOn(open, new(store.Store), cfg, log)
}
