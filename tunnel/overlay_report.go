package tunnel

import (
	"context"
	"fmt"
	"net/netip"
)

// ProbePeer is Probe for one peer of the named overlay.
func (e *Endpoint) ProbePeer(_ context.Context, name string, _ netip.Addr) (Diagnosis, error) {
	return Diagnosis{}, fmt.Errorf("no overlay is named %q; status lists them", name)
}
