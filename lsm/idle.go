package lsm

import (
	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/tables"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// A store with fewer writes than this in cfg.idleDelay has time to tidy up.
const idleWrites = 128

// watchForIdleness starts the work that a store can afford while writes are few.
func (db *DB) watchForIdleness() {
	var weighed weighing
	for db.idleAlarm.wait(db.ctx) {
		db.setState(func() { db.mu.watching = true })
		for idle := false; !idle; {
			before := db.seq.Load()
			if !sleep(db.ctx, db.cfg.idleDelay) {
				return
			}
			idle = db.seq.Load()-before < idleWrites
		}
		db.idleAlarm.clear()
		if db.worthFlushing(&weighed) {
			db.writer.Lock()
			db.seal()
			db.writer.Unlock()
		}
		db.setState(func() {
			db.mu.idleUntil, db.mu.watching = db.seq.Load()+idleWrites, false
			db.mu.compactor.kick()
		})
		db.freeUsedMemtable()
	}
}

// A weighing is how many bytes of the tables a memtable hid, at some point.
type weighing struct {
	seq   uint64
	bytes int64
}

// worthFlushing reports whether the active generation's log, or what its
// entries hide, is a fair share of the store.
func (db *DB) worthFlushing(last *weighing) bool {
	v := db.refView()
	defer db.unref(v)
	if len(v.generations) == 0 || v.generations[0].log == nil {
		return false
	}
	g, seq, enough := v.generations[0], db.seq.Load(), max(v.version.Weight()/32, 256<<10)
	if last.seq <= v.version.FlushedSeq {
		*last = weighing{seq: v.version.FlushedSeq}
	}
	unweighed := int64(seq - last.seq)
	if g.log.bytes() < enough && unweighed > 0 &&
		(g.mem.Spans() != nil || unweighed >= (enough-last.bytes)/tables.LargestEntry(v.version)) {
		*last = weighing{seq, db.scale().Weigh(mergeMemtables(v.mems[:1], seq, v.version).Run)}
	}
	return max(g.log.bytes(), last.bytes) >= enough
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
	if db.nextExpiry.Store(next); next != kv.Never {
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
func (db *DB) snapshotEnded(seq uint64, wasOldest bool) {
	if wasOldest && seq != db.seq.Load() {
		db.idleAlarm.set()
	}
}
