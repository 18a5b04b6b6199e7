package lsm

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/varve/varve/lsm/internal/garbage"
	"github.com/varve/varve/lsm/internal/throttle"
)

// backgroundState is the part of a DB that starts background work.
type backgroundState struct {
	idleAlarm, syncAlarm, expiryAlarm alarm
	nextExpiry                        atomic.Int64  // when more of the tables will have expired
	compacting                        chan struct{} // holds a token while a job is picked and run
	editing                           sync.Mutex    // held from making an edit to applying it; before the catalog's lock
	tableNotes                        *garbage.Notes
}

// scheduleState is what db.mu guards of the background work.
type scheduleState struct {
	idleUntil uint64 // the sequence number at which the store stops being idle
	watching  bool   // for idleness
	ranJob    bool   // a compaction has run since the compactor last rested
	rested    bool   // the compactor has run out of work at some time since Open
	throttle  throttle.Throttle

	flusher, compactor worker
}

// initBackground prepares a new DB for compactions.
func (db *DB) initBackground() {
	db.compacting = make(chan struct{}, 1)
	db.tableNotes = new(garbage.Notes)
}

// A worker is the state, under db.mu, of a goroutine that does one kind of work
// in steps. A failed step is tried again after a pause, and at once for anyone
// who waits on it, so a store carries on as soon as its disk does.
type worker struct {
	wake    chan struct{}
	busy    bool   // running, or about to
	steps   uint64 // begun
	ended   uint64 // the number of the last step that ended
	failure uint64 // the number of the last step that failed
	err     error  // of the last step
}

func (w *worker) kick() {
	w.busy = w.wake != nil
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (db *DB) startBackground() {
	db.mu.Lock()
	defer db.mu.Unlock()
	for _, w := range []*worker{&db.mu.flusher, &db.mu.compactor} {
		w.wake = make(chan struct{}, 1)
		w.kick()
	}
	for _, a := range []*alarm{&db.idleAlarm, &db.syncAlarm, &db.expiryAlarm} {
		a.ring = make(chan struct{}, 1)
	}
	db.idleAlarm.set()
	db.tasks.Go(func() { db.work(&db.mu.flusher, "flush", db.flushStep) })
	db.tasks.Go(func() {
		db.work(&db.mu.compactor, "compaction", db.compactStep)
		db.compactBeforeClosing()
	})
	db.tasks.Go(db.watchForIdleness)
	db.tasks.Go(db.watchExpiry)
	if db.cfg.Sync == SyncPeriodic {
		db.tasks.Go(db.syncPeriodically)
	}
}

func (db *DB) work(w *worker, name string, step func() (more bool, err error)) {
	const firstPause, maxPause = 10 * time.Millisecond, 5 * time.Second
	var pause time.Duration
	var retry <-chan time.Time
	for {
		select {
		case <-db.ctx.Done():
			return
		case <-w.wake:
		case <-retry:
		}
		db.setState(func() { w.busy, w.steps = true, w.steps+1 })
		more, err := step()
		if db.ctx.Err() != nil {
			return
		}
		db.setState(func() {
			w.busy, w.err = len(w.wake) > 0, err
			w.ended = w.steps
			if err != nil {
				w.failure = w.steps
			} else if more {
				w.kick()
			}
		})
		switch {
		case err != nil && pause == 0:
			db.cfg.log(slog.LevelError, name+" failed", slog.Any("error", err))
		case err == nil && pause != 0:
			db.cfg.info(name + " resumed")
		}
		if retry = nil; err == nil {
			pause = 0
		} else if pause = min(max(2*pause, firstPause), maxPause); !errors.Is(err, ErrCorrupt) { // time does not mend that
			retry = time.After(pause)
		}
	}
}

// await waits until done, which runs under db.mu and which w's work makes true.
// It gives up if a step that began after the call fails.
func (db *DB) await(ctx context.Context, w *worker, done func() bool) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	if done() {
		return nil
	}
	defer context.AfterFunc(ctx, func() { db.setState(func() {}) })()
	before := w.steps
	for w.kick(); !done(); db.mu.changed.Wait() {
		switch {
		case db.closed.Load():
			return ErrClosed
		case ctx.Err() != nil:
			return ctx.Err()
		case w.failure > before && w.err != nil:
			return w.err
		}
	}
	return nil
}

// An alarm wakes a goroutine for the first of many events, at the cost of one
// load for each of the rest. With no events the goroutine sleeps for good.
type alarm struct {
	isSet atomic.Bool
	ring  chan struct{}
}

func (a *alarm) set() {
	if !a.isSet.Load() && !a.isSet.Swap(true) {
		select {
		case a.ring <- struct{}{}:
		default:
		}
	}
}

func (a *alarm) clear() { a.isSet.Store(false) }

func (a *alarm) wait(ctx context.Context) bool {
	select {
	case <-a.ring:
		return true
	case <-ctx.Done():
		return false
	}
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
