package lsm

import (
	"github.com/varve/varve/compaction"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/garbage"
	"github.com/varve/varve/manifest"
)

const (
	// A store with fewer writes than this in cfg.idleDelay has time to tidy up.
	idleWrites = 128
	// A store that is never idle looks for garbage after this many of those delays.
	busyCheckDelays = 5
)

// watchForIdleness starts the work that a store can afford while writes are few.
// While they are many, it sees to it that garbage does not wait for a full memtable.
func (db *DB) watchForIdleness() {
	var hidden memtableGarbage
	for db.idleAlarm.wait(db.ctx) {
		db.setState(func() { db.mu.watching = true })
		if !db.awaitIdleness(&hidden) {
			return
		}
		db.idleAlarm.clear()
		db.flushIfWorthIt(&hidden, compaction.Idle)
		db.setState(func() {
			db.mu.idleUntil, db.mu.watching = db.seq.Load()+idleWrites, false
			db.mu.compactor.kick()
		})
		db.freeUsedMemtable()
	}
}

// awaitIdleness returns false if the store closes first.
func (db *DB) awaitIdleness(hidden *memtableGarbage) bool {
	flushedSeq := db.catalog.Version().FlushedSeq
	for delays := 1; ; delays++ {
		before := db.seq.Load()
		if !sleep(db.ctx, db.cfg.idleDelay) {
			return false
		}
		if db.seq.Load()-before < idleWrites {
			return true
		}
		if delays%busyCheckDelays != 0 {
			continue
		}
		// Flushes find the garbage, and start the compactor, while they are frequent.
		if db.catalog.Version().FlushedSeq == flushedSeq {
			db.flushIfWorthIt(hidden, compaction.Busy)
			db.setState(db.mu.compactor.kick) // snapshots may have closed
		}
		flushedSeq = db.catalog.Version().FlushedSeq
	}
}

// A memtableGarbage is how many bytes of the tables a memtable hid at a sequence number.
type memtableGarbage struct {
	seq   uint64
	bytes int64
}

// flushIfWorthIt seals the active memtable if that would free a fair share of the store.
func (db *DB) flushIfWorthIt(last *memtableGarbage, mood compaction.Mood) {
	if db.worthFlushing(last, mood) {
		db.writer.Lock()
		defer db.writer.Unlock()
		db.seal()
	}
}

// worthFlushing reports whether what the active memtable hides is a fair share of
// the store. An idle store asks the same of its log.
func (db *DB) worthFlushing(last *memtableGarbage, mood compaction.Mood) bool {
	v := db.refView()
	defer db.unref(v)
	if len(v.generations) == 0 || v.generations[0].log == nil {
		return false
	}
	g := v.generations[0]
	seq := db.seq.Load()
	enough := max(v.version.Weight()/32, 256<<10)
	if mood == compaction.Busy {
		enough = max(v.version.Weight()/8, 1<<20)
	} else if g.log.bytes() >= enough {
		return true
	}
	if last.seq <= v.version.FlushedSeq {
		*last = memtableGarbage{seq: v.version.FlushedSeq}
	}
	// An estimate reads the whole memtable, so it waits until the answer may differ.
	writes := int64(seq - last.seq)
	mayBeEnough := g.mem.Spans() != nil || writes >= (enough-last.bytes)/garbage.LargestEntry(v.version)
	if writes > 0 && mayBeEnough && v.version.Weight() >= enough {
		last.seq = seq
		last.bytes = db.scale().HiddenBy(mergeMemtables(v.mems[:1], seq, v.version).Run)
	}
	return last.bytes >= enough
}

// rest notes that the compactor has found nothing to do.
func (db *DB) rest(v *manifest.Version, policy compaction.Policy) {
	next := int64(kv.Never)
	for _, t := range v.Tables {
		for _, e := range t.Expiring {
			if e.At > policy.Now && e.Bytes > 0 {
				next = min(next, e.At)
			}
		}
	}
	db.nextExpiry.Store(next)
	if next != kv.Never {
		db.expiryAlarm.set()
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.mu.active != nil && db.mu.active.log.bytes() > v.Weight()/32 && db.mu.ranJob {
		db.idleAlarm.set() // the log may have become a fair share
	}
	db.mu.ranJob = false
}

// snapshotEnded schedules the freeing of what only the snapshot at seq could see.
// Any snapshot may pin versions of its own, whether or not it was the oldest.
func (db *DB) snapshotEnded(seq uint64, _ bool) {
	if seq != db.seq.Load() {
		db.idleAlarm.set()
	}
}
