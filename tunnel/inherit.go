package tunnel

import (
	"slices"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/record"
)

// maxAttempts daemons may die while they adopt one record.
const maxAttempts = 2

// inheritance is what is known of a predecessor, until this Endpoint has taken over.
type inheritance struct {
	// file is nil if there is no record.
	file *store.File
	record.Record
	// removedDevices are those of the tunnels that the Config no longer has.
	removedDevices []system.Device
}

// readInheritance returns one without a record if that cannot be trusted.
func readInheritance(s *store.Store, log hclog.Logger) *inheritance {
	in := &inheritance{file: s.InheritedFile(store.Record)}
	if in.file == nil {
		return in
	}
	// A predecessor that still runs is the way back from a failure, however many there are.
	if s.Predecessor == nil && in.file.CountAttempt() >= maxAttempts {
		log.Warn("two daemons have died while they adopted the previous state, so all of it is discarded")
		s.Discard(s.Inherited("")...)
		return &inheritance{}
	}
	if err := in.read(); err != nil {
		log.Warn("the previous daemon's record is discarded, and its paths start afresh", "cause", err)
	}
	return in
}

func (in *inheritance) read() error {
	content, err := in.file.Read()
	if err == nil {
		in.Record, err = record.Decode(content)
	}
	return err
}

// keepHashKey adopts the key of the flow hash, so that no flow changes its label. It is kept apart from the record.
func (e *Endpoint) keepHashKey() (key flowlabel.Key, err error) {
	key = flowlabel.NewKey()
	if file := e.store.InheritedFile(store.HashKey); file != nil {
		if saved, _ := file.Read(); len(saved) == len(key) {
			copy(key[:], saved)
		} else {
			e.log.Warn("the previous daemon's hash key is damaged, so flows get new labels")
		}
	}
	e.hashKeyFile, err = e.store.NewFile(store.HashKey, key[:])
	return key, err
}

// replaced has the kinds that each daemon makes afresh.
var replaced = []store.Kind{store.Record, store.HashKey, store.SegmenterLink}

// dropUnclaimed lets go of all that was not adopted. The earlier record and hash key have been replaced by then.
func (e *Endpoint) dropUnclaimed() {
	unclaimed := e.store.Inherited("")
	var unused []string
	for _, it := range unclaimed {
		if !slices.ContainsFunc(replaced, it.Is) {
			unused = append(unused, it.Name)
		}
	}
	if len(unused) > 0 {
		e.log.Info("inherited descriptors that are not wanted, or not what their names say, are discarded", "count", len(unused), "first", unused[0])
	}
	hasKernel := e.kernel.Kernel != nil
	hasOverlays := e.overlays.Loaded()
	// Each eBPF link takes a grace period to close.
	e.discarding.Go(func() {
		e.store.Discard(unclaimed...)
		if !hasKernel {
			e.system.DropInheritedEngine()
		}
		if !hasOverlays {
			e.system.DropInheritedSegmenter()
		}
	})
}
