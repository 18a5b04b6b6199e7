package pipeline

import (
	"slices"
	"time"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/memtable"
)

// This file has the stages of a commit that waits for a sync. The writer's lock is free
// during that sync, so three groups can be at work at once:
//
//	group n+1   append  |
//	group n             |  sync  |
//	group n-1                    |  add to the memtable, and publish
//
// Between its append and its publication a group is pending. Invariants:
//
//   - The pending groups are all in the log of the active generation, in order, and its
//     memtable has room for them all. So whoever ends that generation calls settle first.
//   - A group enters the memtable only once it is durable. So a failed sync leaves nothing
//     there that readers and flushes would have to pass over.
//   - Whoever holds the writer's lock may publish the durable groups, and does so in order.
//     A holder of that lock therefore never waits for a leader.
//   - A failure fails every group that is pending, and seals the generation.

// A group is commits that share a frame of the log.
type group struct {
	batches []*batch.Batch // They belong to writers who wait until the group has ended.
	load    memtable.Load  // of all the batches

	// These are set as it is logged. They stay zero if it has nothing to wait for.
	generation *generation
	logEnd     int64 // the log must be synced up to here

	// One of these is set, under Pipeline.writer, when it stops being pending.
	published bool
	err       error
}

func (g *group) add(b *batch.Batch) {
	g.batches = append(g.batches, b)
	g.load = sumOfLoads(g.load, b.Load)
}

func sumOfLoads(a, b memtable.Load) memtable.Load {
	return memtable.Load{Entries: a.Entries + b.Entries, Bytes: a.Bytes + b.Bytes, Spans: a.Spans + b.Spans}
}

// withPending returns load plus that of the pending groups. It needs p.writer.
func (p *Pipeline) withPending(load memtable.Load) memtable.Load {
	for _, g := range p.writer.pending {
		load = sumOfLoads(load, g.load)
	}
	return load
}

// appendPending implements Stages.
func (p *Pipeline) appendPending(dst []*batch.Batch) []*batch.Batch {
	for _, g := range p.writer.pending {
		dst = append(dst, g.batches...)
	}
	return dst
}

// logGroup implements Stages. It makes the group pending.
func (p *Pipeline) logGroup(g *group, logged []byte) error {
	w := &p.writer
	if len(g.batches) == 0 && len(w.pending) == 0 {
		return nil
	}
	// A group whose transactions have all been refused waits for those before it all the
	// same. Otherwise a retry would not see the commit that it lost to, and would lose again.
	if len(g.batches) > 0 {
		dataBytes := 0
		for _, b := range g.batches {
			p.countUnpaced(b)
			dataBytes += len(b.Data)
		}
		active, err := p.makeRoom(g.load)
		if err != nil {
			return err
		}
		if err := p.appendToLog(active, logged, g.load.Entries, dataBytes); err != nil {
			return err
		}
	}
	g.generation = w.active
	g.logEnd = w.active.lastCommitEnd
	w.pending = append(w.pending, g)
	return nil
}

// completeGroup implements Stages. It returns once g has been published, or has failed.
func (p *Pipeline) completeGroup(g *group) (syncTime time.Duration, err error) {
	if g.generation == nil {
		return 0, nil
	}
	// The leaders take turns, so that one whose frame an earlier sync has covered need
	// not sit through another.
	p.syncTurn <- struct{}{}
	failure := errInterrupted
	defer func() { err = p.endTurn(g, failure) }()
	log := g.generation.log
	if log.SyncedSize() >= g.logEnd {
		failure = nil
		return 0, nil
	}
	start := time.Now()
	failure = log.Sync()
	return time.Since(start), nil
}

// endTurn gives up the turn to sync, publishes what is durable or fails what is pending,
// and returns the result of g. If a later writer has stalled under the writer's lock, the
// writers of g share that wait, as they would have if they had come a moment later.
func (p *Pipeline) endTurn(g *group, syncErr error) (err error) {
	p.writer.Lock()
	defer p.writer.Unlock()
	defer func() {
		<-p.syncTurn // The next sync runs while the memtable takes this one's commits.
		p.afterSync(g.generation, syncErr)
		err = g.err
	}()
	if syncErr == nil {
		p.markBeforeNextSync()
	}
	return nil
}

// markBeforeNextSync records the last sync in the log, if another is due. The frames that
// were appended during it could not, and damage to commits that it made durable would pass
// for a torn tail even after the next. It needs p.writer.
func (p *Pipeline) markBeforeNextSync() {
	w := &p.writer
	if len(w.pending) > 0 && w.active.lastCommitEnd > w.active.log.SyncedSize() {
		_ = w.active.log.Mark() // The earlier frames are unharmed, and the next Append reports it.
	}
}

// settle leaves no group pending: it syncs the log itself, and publishes or fails them.
// It needs p.writer.
func (p *Pipeline) settle() {
	if len(p.writer.pending) == 0 {
		return
	}
	active := p.writer.active
	failure := errInterrupted
	defer func() { p.afterSync(active, failure) }()
	failure = active.log.Sync()
}

// afterSync takes in the result of a sync of the log of a generation, which may have been
// sealed since. It needs p.writer.
func (p *Pipeline) afterSync(synced *generation, failure error) {
	w := &p.writer
	switch {
	case synced != w.active:
		// Whoever sealed it has settled its groups.
	case failure == nil:
		p.publishDurable()
	default:
		for _, g := range w.pending {
			g.err = errWritingLog(failure)
		}
		w.pending = slices.Delete(w.pending, 0, len(w.pending))
		p.logFailed(synced, failure)
	}
}

// publishDurable publishes the pending groups that have been synced. It needs p.writer,
// and an active generation.
func (p *Pipeline) publishDurable() {
	w := &p.writer
	mem := w.active.mem
	durableEnd := w.active.log.SyncedSize()
	for len(w.pending) > 0 && w.pending[0].logEnd <= durableEnd {
		batches := w.pending[0].batches
		for _, b := range batches {
			b.Announce(mem)
		}
		for _, b := range batches {
			p.publish(mem, b)
		}
		w.pending[0].published = true
		w.pending = slices.Delete(w.pending, 0, 1)
	}
}
