package lsm

import (
	"slices"
	"sync/atomic"

	"github.com/varve/varve/internal/tables"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// A view is the memtables and tables of one moment, newest first. It never
// changes, and keeps them from being freed.
//
// A get uses the current view inside db.gate, and an iterator counts itself in
// refs. Either loads the view before the sequence number: with the other order,
// a compaction in between could drop a version that the reader needs.
type view struct {
	generations []*generation
	mems        []*memtable.Table // of the generations
	version     *manifest.Version
	runs        []tables.Run
	_           [64]byte
	refs        atomic.Int64
}

// publish changes what db.mu guards, and makes a view of the result.
func (db *DB) publish(change func()) {
	var old *view
	db.setState(func() {
		change()
		v := &view{generations: db.generations(), version: db.mu.version, runs: db.tables.Acquire(db.mu.version.Runs()...)}
		slices.Reverse(v.generations)
		for _, g := range v.generations {
			g.refs.Add(1)
			v.mems = append(v.mems, g.mem)
		}
		v.refs.Store(1)
		old = db.view.Swap(v)
		if v.version.FlushedSeq > db.seq.Load() { // a bulk load: after its view, and before any compaction
			db.seq.Store(v.version.FlushedSeq)
		}
		db.mu.throttle.Level0Runs = len(manifest.Stack(db.mu.version.Level0))
	})
	db.unref(old)
}

// generations returns them oldest first. It needs db.mu.
func (db *DB) generations() []*generation {
	all := slices.Clone(db.mu.sealed)
	if db.mu.active != nil {
		all = append(all, db.mu.active)
	}
	return all
}

// refView returns the current view, for unref, or nil if the store is closed.
func (db *DB) refView() *view {
	for {
		v := db.view.Load()
		if v == nil {
			return nil
		}
		if n := v.refs.Load(); n > 0 && v.refs.CompareAndSwap(n, n+1) {
			return v
		}
	}
}

// unref drops a reference to v, which may be nil. Freeing a view waits for gets
// and deletes files, so it is done in the background.
func (db *DB) unref(v *view) {
	if v == nil || v.refs.Add(-1) > 0 {
		return
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	db.mu.reaping++
	go func() {
		db.gate.Wait()
		for _, g := range v.generations {
			if g.refs.Add(-1) == 0 {
				db.retire(g.mem)
			}
		}
		db.tables.Release(v.runs)
		db.setState(func() { db.mu.reaping-- })
	}()
}

// awaitReaping returns once the views that are out of use have been freed.
func (db *DB) awaitReaping() {
	db.mu.Lock()
	defer db.mu.Unlock()
	for db.mu.reaping > 0 {
		db.mu.changed.Wait()
	}
}
