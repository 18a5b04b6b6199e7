package lsm

import (
	"slices"
	"sync/atomic"

	"github.com/varve/varve/internal/epoch"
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

// viewState is the part of a DB through which readers find the current view.
type viewState struct {
	gate *epoch.Gate          // guards reads of view
	view atomic.Pointer[view] // nil once closed
}

// versionState is what db.mu guards of the views.
type versionState struct {
	version *manifest.Version
	reaping int // views that are being freed
}

// initViews prepares a new DB for its first view.
func (db *DB) initViews() { db.gate = epoch.New() }

// openTables makes the table cache of a store whose catalog has been loaded.
func (db *DB) openTables() (err error) {
	db.tables, err = tables.NewSet(db.catalog, db.cfg.limits)
	return err
}

// neverOpened is true of what a failed Open returns, and of the zero DB.
func (db *DB) neverOpened() bool { return db == nil || db.gate == nil }

// closeViews takes away the current view, closes the tables, and waits until
// the views that no iterator holds have been freed.
func (db *DB) closeViews() {
	last := db.view.Swap(nil)
	db.gate.Wait()
	db.tables.Close()
	db.unref(last)
	db.awaitReaping()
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

// peekView returns the current view, which is valid while the caller is inside
// db.gate, or nil if the store is closed.
func (db *DB) peekView() *view {
	db.cfg.pauseAt(beforeViewLoad)
	return db.view.Load()
}

// refView returns the current view, for unref, or nil if the store is closed.
func (db *DB) refView() *view {
	db.cfg.pauseAt(beforeViewLoad)
	defer db.cfg.pauseAt(afterViewLoad)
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
