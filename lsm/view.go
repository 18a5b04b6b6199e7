package lsm

import (
	"slices"
	"sync/atomic"

	"github.com/varve/varve/internal/base/epoch"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// A view is the memtables and tables of one moment, newest first. It never
// changes, and keeps them from being freed.
//
// An iterator holds a reference to its view, and a get borrows one. Either loads
// the view before the sequence number: with the other order, a compaction in
// between could drop a version that the reader needs. Nothing ever waits for a
// reader to let go of a view.
type view struct {
	generations []*generation
	mems        []*memtable.Table // of the generations
	version     *manifest.Version
	runs        []tablecache.Run

	// refs keeps the memtables, and a reference to tableRefs, which keeps the
	// tables. A get that waits for the disk holds only the second.
	refs, tableRefs epoch.RefCount
}

// viewState is the part of a DB through which readers find the current view.
type viewState struct {
	opened bool
	view   atomic.Pointer[view] // nil once closed
	share  *budgetShare
}

// versionState is what db.mu guards of the views.
type versionState struct {
	version *manifest.Version
	reaping int // goroutines that are freeing parts of views
	// viewedBytes is the size of the memtables that any view holds.
	viewedBytes int64
}

// initViews prepares a new DB for its first view.
func (db *DB) initViews() { db.opened = true }

// openTables makes the table cache of a store whose catalog has been loaded.
func (db *DB) openTables() (err error) {
	if db.tables, err = tablecache.NewSet(db.catalog, db.cfg.limits); err != nil {
		return err
	}
	db.joinBudgets()
	return nil
}

// neverOpened is true of what a failed Open returns, and of the zero DB.
func (db *DB) neverOpened() bool { return db == nil || !db.opened }

// closeViews takes away the current view, closes the tables, and waits until
// the views that no reader holds have been freed.
func (db *DB) closeViews() {
	last := db.view.Swap(nil)
	db.tables.Close()
	db.cfg.machine.budgets.leave(db.share)
	db.unref(last)
	db.revokeIterators()
	db.awaitReaping()
}

// publish changes what db.mu guards, and makes a view of the result.
func (db *DB) publish(change func()) {
	var old *view
	db.setState(func() {
		change()
		v := db.newView()
		old = db.view.Swap(v)
		if v.version.FlushedSeq > db.seq.Load() { // a bulk load: after its view, and before any compaction
			db.seq.Store(v.version.FlushedSeq)
		}
		db.mu.throttle.Level0Runs = len(manifest.Stack(db.mu.version.Level0))
	})
	db.unref(old)
}

// newView returns a view of the present state, with one reference. It needs db.mu.
func (db *DB) newView() *view {
	v := &view{generations: db.generations(), version: db.mu.version}
	v.runs = db.tables.Acquire(v.version.Runs()...)
	slices.Reverse(v.generations)
	for _, g := range v.generations {
		if g.refs.Add(1) == 1 {
			db.mu.viewedBytes += g.mem.Bytes()
		}
		v.mems = append(v.mems, g.mem)
	}
	v.tableRefs.Init(func() {
		db.reap(func() { db.tables.Release(v.runs) })
	})
	v.refs.Init(func() {
		db.reap(func() { db.releaseMemtables(v) })
		v.tableRefs.Unref()
	})
	return v
}

// reap runs free in the background. Freeing unmaps memory and deletes files, and
// the last to let go of a view may be a get, or a writer.
func (db *DB) reap(free func()) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.mu.reaping++
	go func() {
		free()
		db.setState(func() { db.mu.reaping-- })
	}()
}

func (db *DB) releaseMemtables(v *view) {
	for _, g := range v.generations {
		if g.refs.Add(-1) > 0 {
			continue
		}
		db.mu.Lock()
		db.mu.viewedBytes -= g.mem.Bytes()
		db.mu.Unlock()
		db.retire(g.mem)
	}
}

// pinnedMemtableBytes returns the size of the memtables that have been flushed,
// and that old views still hold. It needs db.mu.
func (db *DB) pinnedMemtableBytes() int64 {
	bytes := db.mu.viewedBytes
	for _, g := range db.generations() {
		if g.refs.Load() > 0 {
			bytes -= g.mem.Bytes()
		}
	}
	return max(bytes, 0)
}

// generations returns them oldest first. It needs db.mu.
func (db *DB) generations() []*generation {
	all := slices.Clone(db.mu.sealed)
	if db.mu.active != nil {
		all = append(all, db.mu.active)
	}
	return all
}

// borrowView is refView for a get: it writes to no memory that other readers use.
// Unless the view is nil, the caller returns the loan.
func (db *DB) borrowView() (*view, epoch.Loan) {
	for {
		db.cfg.pauseAt(beforeViewLoad)
		v := db.view.Load()
		if v == nil {
			return nil, epoch.Loan{}
		}
		if loan, ok := v.refs.Borrow(); ok {
			db.cfg.pauseAt(afterViewLoad)
			return v, loan
		}
	}
}

// refView returns the current view, for unref, or nil if the store is closed.
func (db *DB) refView() *view {
	db.cfg.pauseAt(beforeViewLoad)
	defer db.cfg.pauseAt(afterViewLoad)
	for {
		v := db.view.Load()
		if v == nil || v.refs.TryRef() {
			return v
		}
	}
}

// unref drops a reference to v, which may be nil. It must not be called under db.mu.
func (db *DB) unref(v *view) {
	if v != nil {
		v.refs.Unref()
	}
}

// awaitReaping returns once the views that are out of use have been freed.
func (db *DB) awaitReaping() {
	db.mu.Lock()
	defer db.mu.Unlock()
	for db.mu.reaping > 0 {
		db.mu.changed.Wait()
	}
}
