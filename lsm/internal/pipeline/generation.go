package pipeline

import (
	"slices"
	"sync/atomic"

	"github.com/varve/varve/lsm/internal/storeerr"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// A generation is a memtable and the write-ahead log of the same commits. It is active
// while it takes commits, then sealed (LevelDB's "immutable memtable"), then flushed.
type generation struct {
	mem *memtable.Table // belongs to the versions, which free it some time after its flush
	log *logFile        // nil if the generation was recovered
	// obsoleteLogs are the logs that its flush makes needless: its own, or all those
	// that it was recovered from.
	obsoleteLogs []manifest.File

	// These change under Pipeline.writer, and only while it is active.
	lastTime      int64  // of its last commit; zero if it was recovered
	lastSeq       uint64 // the last number given to a commit, which may be pending or have failed
	lastCommitEnd int64  // in the log

	savedBytes atomic.Int64 // in the log, by compression

	// mustFlushBeforeWrites, under Pipeline.mu, means that its log may never be durable
	// as it stands: a write to it failed, or a sync, or an earlier process left it. A
	// later commit could outlive a hole in it, and then a crash would not leave a prefix
	// of the commits. So none is taken until this generation is in tables.
	mustFlushBeforeWrites bool
}

// generations returns them oldest first. It needs p.mu.
func (p *Pipeline) generations() []*generation {
	all := slices.Clone(p.mu.sealed)
	if p.mu.active != nil {
		all = append(all, p.mu.active)
	}
	return all
}

// unflushed is generations for a caller that does not hold p.mu.
func (p *Pipeline) unflushed() []*generation {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.generations()
}

// HasSealed reports whether some memtable is waiting for its flush, or being flushed.
func (p *Pipeline) HasSealed() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.mu.sealed) > 0
}

// makeRoom returns the active generation, once it can take load. It needs p.writer.
func (p *Pipeline) makeRoom(load memtable.Load) (*generation, error) {
	w := &p.writer
	if w.unpacedBytes >= paceBytes && w.active != nil {
		p.pace()
	}
	if p.Scheduler.Stopped() {
		return nil, storeerr.ErrClosed
	}
	if w.active == nil || !w.active.mem.Fits(p.withPending(load)) {
		p.seal()
		if err := p.activate(load); err != nil {
			return nil, err
		}
	}
	return w.active, nil
}

// Seal hands the active memtable, if there is one, to the flusher.
func (p *Pipeline) Seal() {
	p.writer.Lock()
	defer p.writer.Unlock()
	p.seal()
}

// seal is Seal for a caller that holds p.writer.
func (p *Pipeline) seal() {
	p.settle() // If its sync fails, it seals the generation itself.
	g := p.writer.active
	if g == nil {
		return
	}
	if g.lastSeq > p.Versions.Seq() {
		// Commits have failed. Their frames may be in the log, so no other commit may have
		// their sequence numbers.
		p.Versions.Publish(g.lastSeq)
	}
	p.DeadRanges.Age()
	p.writer.active = nil

	p.mu.Lock()
	p.mu.active = nil
	p.mu.sealed = append(p.mu.sealed, g)
	// The next log is asked for now, or the next writer would wait out the flush for it.
	p.mu.needSpare = !p.Scheduler.Stopped()
	p.mu.Unlock()
	p.Scheduler.Flusher.Wake()
}

// addSealed adds a generation that was never active, and whose writes are all numbered.
// It needs p.writer, unless the store is still opening.
func (p *Pipeline) addSealed(g *generation) {
	g.mustFlushBeforeWrites = true
	p.Versions.AddMemtable(g.mem)
	p.Versions.Publish(g.lastSeq)
	p.mu.Lock()
	p.mu.sealed = append(p.mu.sealed, g)
	p.mu.Unlock()
	p.Scheduler.Flusher.Wake()
}

// activate starts a generation that fits load. It needs p.writer.
func (p *Pipeline) activate(load memtable.Load) error {
	if err := p.awaitRoomToActivate(); err != nil {
		return err
	}
	mem, err := memtable.New(memtable.Options{
		Bytes:   p.nextMemtableBytes(),
		Reserve: load,
		Reuse:   p.Versions.TakeRecycled(),
		OffHeap: true,
	})
	if err != nil {
		return err
	}
	p.Versions.AddMemtable(mem)

	p.mu.Lock()
	g := &generation{mem: mem, log: p.mu.spare, obsoleteLogs: []manifest.File{p.mu.spare.File}}
	g.lastSeq = p.Versions.Seq()
	p.mu.active = g
	p.mu.spare = nil
	p.mu.needSpare = false
	p.mu.Unlock()
	p.writer.active = g
	p.Scheduler.Notify() // An ingestion that waits for the spare log must look again.
	return nil
}

// nextMemtableBytes returns the size of a new memtable.
//
// Each flush writes the whole manifest, which has the first and last key of every table.
// With very long keys and a small budget, that would be many times the flush itself. So
// the memtable grows with those keys, by a few MiB of the memory that a store may take
// beyond its budget.
func (p *Pipeline) nextMemtableBytes() int64 {
	const minBoundBytes, maxGrownBytes = 1 << 20, 3 << 20
	bytes := p.Config.NextMemtableBytes()
	if bytes >= maxGrownBytes {
		return bytes
	}
	var boundBytes int64
	for _, t := range p.Versions.Version().Tables {
		boundBytes += int64(len(t.Smallest) + len(t.Largest))
	}
	if boundBytes < minBoundBytes {
		return bytes
	}
	return max(bytes, min(boundBytes, maxGrownBytes))
}

// readyToActivate reports whether a new generation may start. This is the one place that
// keeps a commit from following a log that may have a hole.
func (p *Pipeline) readyToActivate() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	inDoubt := slices.ContainsFunc(p.mu.sealed, func(g *generation) bool { return g.mustFlushBeforeWrites })
	fitsBudget := len(p.mu.sealed) <= 1
	return p.mu.spare != nil && fitsBudget && !inDoubt
}

// requestSpare asks the flusher for a spare log, and reports whether that is news to it.
func (p *Pipeline) requestSpare() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	news := p.mu.spare == nil && !p.mu.needSpare
	p.mu.needSpare = true
	return news
}
