// Package reads is the read path of a store: gets, snapshots, iterators and estimates.
//
// No read takes a lock that a writer holds for long. A read takes a view and a sequence
// number from package versions, and passes over every entry above that number.
package reads

import (
	"github.com/varve/varve/lsm/internal/compactor"
	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/deadranges"
	"github.com/varve/varve/lsm/internal/pipeline"
	"github.com/varve/varve/lsm/internal/scheduler"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/versions"
)

// A Store reads one store, for any number of goroutines. The nil Store is a closed one.
type Store struct {
	cfg       *config.Config
	tables    *tablecache.Set
	versions  *versions.Set
	scheduler *scheduler.Scheduler
	// Scans tell these two of the dead entries that they pass.
	pipeline  *pipeline.Pipeline
	compactor *compactor.Compactor

	_                 [64]byte // Gets read only the fields above, and iterators write those below.
	leases            leaseList
	privateDeadRanges deadranges.Pool
}

// NewStore returns a reader of the store that p writes to.
func NewStore(p *pipeline.Pipeline, c *compactor.Compactor) *Store {
	s := &Store{cfg: p.Config, tables: p.Tables, versions: p.Versions, scheduler: p.Scheduler, pipeline: p, compactor: c}
	s.privateDeadRanges.MaxBytes = s.cfg.DeadRangeBytes
	return s
}

// ended reports whether the store, or the snapshot if there is one, is closed.
func (s *Store) ended(at *Snapshot) bool {
	return s == nil || s.scheduler.Stopped() || at != nil && at.closed.Load()
}

// A moment is what a reader sees: the writes up to seq, less what has expired by now.
type moment struct {
	seq        uint64
	now        int64
	deadRanges *deadranges.Set // true at seq
}

// momentAt returns the moment of a sequence number that has just been read. It reports
// false if the dead ranges have become too new for that, and the caller starts again.
//
// The sequence number comes first. A put leaves the dead ranges before it becomes
// visible, so no later set of them has a key that is live at that number.
func (s *Store) momentAt(seq uint64, now int64) (moment, bool) {
	set := s.pipeline.DeadRanges.Current()
	return moment{seq: seq, now: now, deadRanges: set}, set.ValidAt(seq)
}
