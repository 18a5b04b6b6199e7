package lsm

import (
	"slices"
	"sync/atomic"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/memtable"
)

// A generation is a memtable and the log of the same commits. It is active,
// then sealed, then flushed.
type generation struct {
	mem  *memtable.Table
	log  *logFile     // nil if the generation was recovered
	refs atomic.Int32 // from views

	lastTime int64 // of its last commit; zero if it was recovered

	// Set when it is sealed:
	lastSeq uint64
	logs    []uint64 // that its flush makes needless

	// distrusted, under db.mu, means that its log may never be durable as it
	// stands: a write to it failed, or a sync, or an earlier process left it. A
	// later commit could outlive a gap, so none is taken until the flush.
	distrusted bool
}

// generationState is what db.mu guards of the generations.
type generationState struct {
	active       *generation     // the writer's, for those who do not hold its lock
	sealed       []*generation   // oldest first
	spare        *logFile        // named in the manifest, and empty
	usedMemtable *memtable.Table // or nil
	needLog      bool            // the flusher should make a spare log, if there is none
	fillLimit    float64         // see limitFill
}

// closeGenerations closes the logs of a stopped store, and frees its spare memtable.
func (db *DB) closeGenerations() {
	for _, g := range db.mu.sealed {
		g.log.close()
	}
	db.mu.spare.close()
	db.freeUsedMemtable()
}

// makeRoom returns the active generation, once it can take b. It needs db.writer.
func (db *DB) makeRoom(b *batch.Batch) (*generation, error) {
	w := &db.writer
	if !pacedAhead(b) {
		w.unpacedBytes += int64(len(b.Data) + 8*b.Entries)
	}
	if w.unpacedBytes >= paceBytes && w.active != nil {
		db.pace()
	}
	if db.closed.Load() {
		return nil, ErrClosed
	}
	if w.active == nil || !w.active.mem.Fits(b.Load) {
		db.seal()
		if err := db.activate(b.Load); err != nil {
			return nil, err
		}
	}
	return w.active, nil
}

// seal hands the active generation, if any, to the flusher. It needs db.writer.
func (db *DB) seal() {
	g := db.writer.active
	if g == nil {
		return
	}
	db.gaps.Age()
	db.writer.scanned = g.mem.Scanned()
	db.writer.active = nil
	g.lastSeq, g.logs = db.seq.Load(), []uint64{g.log.Number}
	db.setState(func() {
		db.mu.sealed, db.mu.active = append(db.mu.sealed, g), nil
		db.mu.needLog = !db.closed.Load() // now, or the next writer would wait out the flush for it
		db.mu.flusher.kick()
	})
}

// activate starts a generation that fits load. It needs db.writer.
func (db *DB) activate(load memtable.Load) error {
	if err := db.awaitRoom(); err != nil {
		return err
	}
	mem, err := memtable.New(memtable.Options{
		Bytes: db.memtableBytes(), Reserve: load, Reuse: db.takeUsedMemtable(), Ordered: db.writer.scanned,
	})
	if err != nil {
		return err
	}
	g := &generation{mem: mem}
	db.publish(func() {
		g.log = db.mu.spare
		db.mu.spare, db.mu.needLog = nil, false
		db.mu.active = g
	})
	db.writer.active = g
	return nil
}

// readyToActivate needs db.mu.
func (db *DB) readyToActivate() bool {
	return db.mu.spare != nil && len(db.mu.sealed) <= 1 &&
		!slices.ContainsFunc(db.mu.sealed, func(g *generation) bool { return g.distrusted })
}

// retire frees a memtable that nothing uses, or keeps it for the next generation
// if the budget has room for that one.
func (db *DB) retire(mem *memtable.Table) {
	db.mu.Lock()
	keep := db.mu.usedMemtable == nil && db.mu.active != nil && len(db.mu.sealed) == 0 &&
		db.mu.watching && mem.Bytes() <= db.mu.active.mem.Bytes()
	if keep {
		db.mu.usedMemtable = mem
	}
	db.mu.Unlock()
	if !keep {
		mem.Free()
	}
}

func (db *DB) takeUsedMemtable() (mem *memtable.Table) {
	db.setState(func() { mem, db.mu.usedMemtable = db.mu.usedMemtable, nil })
	return mem
}

// freeUsedMemtable frees what is kept for the next writes, in a store that has become
// idle or is closing: a memtable, and the buffer of long puts.
func (db *DB) freeUsedMemtable() {
	db.putBuffer.free()
	if mem := db.takeUsedMemtable(); mem != nil {
		mem.Free()
	}
}
