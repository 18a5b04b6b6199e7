package lsm

// A store with fewer writes than this in cfg.idleDelay has time to tidy up.
const idleWrites = 128

// watchForIdleness starts the work that a store can afford while writes are few.
func (db *DB) watchForIdleness() {
	for db.idleAlarm.wait(db.ctx) {
		db.update(func() { db.mu.watching = true })
		for idle := false; !idle; {
			before := db.seq.Load()
			if !sleep(db.ctx, db.cfg.idleDelay) {
				return
			}
			idle = db.seq.Load()-before < idleWrites
		}
		db.idleAlarm.clear()
		db.writer.Lock()
		if db.worthFlushing() {
			db.seal()
		}
		db.writer.Unlock()
		db.update(func() {
			db.mu.idleUntil, db.mu.watching = db.seq.Load()+idleWrites, false
			db.mu.compactor.kick()
		})
		db.freeUsedMemtable()
	}
}

// worthFlushing reports whether the active generation's log, or what its
// entries may hide, is a fair share of the store. It needs db.writer.
func (db *DB) worthFlushing() bool {
	g := db.writer.active
	if g == nil {
		return false
	}
	var bytes, entries int64
	for _, t := range db.catalog.Version().Tables {
		bytes, entries = bytes+t.Size, entries+t.Entries
	}
	mayHide := min(int64(g.mem.Len()), entries) * (bytes / max(entries, 1))
	return max(g.log.bytes(), mayHide) >= max(bytes/32, 256<<10)
}
