package pipeline

import (
	"errors"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/lsm/internal/deadranges"
	"github.com/varve/varve/lsm/internal/txn"
	"github.com/varve/varve/memtable"
	"github.com/varve/varve/sstable"
)

// Write commits b, which is not empty. If check is not nil, b is a transaction's, and
// is refused if anything that the transaction read has changed.
func (p *Pipeline) Write(b *batch.Batch, check *txn.Checker) error {
	if check == nil {
		return p.write(b, nil)
	}
	if check.IsShort() {
		err := p.write(b, check)
		if !errors.Is(err, txn.ErrBehind) {
			return err
		}
	}
	// The long part of the check is done while other writers carry on, in rounds that
	// each leave fewer commits unchecked.
	release := p.History.Hold()
	defer release()
	for {
		if err := check.CatchUp(); err != nil {
			return err
		}
		err := p.write(b, check)
		if !errors.Is(err, txn.ErrBehind) {
			return err
		}
	}
}

// write makes one attempt to commit b. The checker may be nil.
func (p *Pipeline) write(b *batch.Batch, check *txn.Checker) error {
	if p.IsLarge(b.Load) && !p.betterLogged(b) {
		return p.writeLargeBatch(b, check)
	}
	if pacedAhead(b) {
		p.paceBatchAhead(b)
	}
	if b.WorthCompressing() && p.Config.Compression != sstable.None {
		return p.commitCompressed(b, check)
	}
	return p.commit(b, b.Data, check)
}

// commitCompressed is commit for a batch of large values, which it compresses for the log
// while it holds no lock. Such values are written once more, at their flush, and seldom
// again, so the log is a large share of all that they cost the disk.
func (p *Pipeline) commitCompressed(b *batch.Batch, check *txn.Checker) error {
	compressor := p.compressors.Get()
	if compressor == nil {
		compressor = new(batch.Compressor)
	}
	defer p.compressors.Put(compressor)
	return p.commit(b, compressor.Compress(b), check)
}

// commit logs b in the given form, adds it to the memtable, and only then lets readers
// see it. The checker may be nil.
func (p *Pipeline) commit(b *batch.Batch, logged []byte, check *txn.Checker) error {
	if p.Config.SyncEachCommit {
		if check == nil {
			return p.queue.Write(b, logged, nil) // A nil pointer would not be a nil Guard.
		}
		return p.queue.Write(b, logged, check)
	}
	// With no sync to share, joining a group would cost more than it saves. No group is
	// ever pending in these modes, so b can be published at once.
	p.writer.Lock()
	defer p.writer.Unlock()
	if check != nil {
		if err := check.Check(nil); err != nil {
			return err
		}
	}
	p.countUnpaced(b)
	g, err := p.makeRoom(b.Load)
	if err != nil {
		return err
	}
	b.Announce(g.mem) // The memtable's cache misses then overlap with the log's work.
	if err := p.appendToLog(g, logged, b.Entries, len(b.Data)); err != nil {
		return err
	}
	p.publish(g.mem, b)
	return nil
}

// publish adds b, which is the oldest commit in the log that readers cannot see, to the
// active memtable, and shows it to them. It needs p.writer.
func (p *Pipeline) publish(mem *memtable.Table, b *batch.Batch) {
	first := p.Versions.Seq() + 1
	p.beforeVisible(b, first)
	b.Apply(mem, first)
	p.Versions.Publish(first + uint64(b.Entries) - 1)

	p.userBytes.Add(b.Bytes)
	p.Scheduler.NoteActivity()
	if p.Config.SyncInterval > 0 {
		p.syncDue.Set()
	}
}

// beforeVisible tells the dead ranges and the open transactions of a commit that readers
// cannot see yet, whose writes are numbered from first. It needs p.writer.
func (p *Pipeline) beforeVisible(b *batch.Batch, first uint64) {
	if p.DeadRanges.HasFindings() {
		p.DeadRanges.Adopt(first - 1)
	}
	p.DeadRanges.Cut(b)
	if p.History.Wanted() {
		p.History.Add(b, first)
	}
}

// ReportDeadRange hands the store a range in which a scan found nothing live. If the
// writer's lock is taken, the next commit adopts it, so a reader never waits for that lock.
func (p *Pipeline) ReportDeadRange(f deadranges.Finding) {
	p.DeadRanges.Report(f)
	if p.writer.TryLock() {
		defer p.writer.Unlock()
		p.DeadRanges.Adopt(p.Versions.Seq())
	}
}

// IsCommitting reports whether the writer's lock is taken. It is for tests.
func (p *Pipeline) IsCommitting() bool {
	if p.writer.TryLock() {
		p.writer.Unlock()
		return false
	}
	return true
}
