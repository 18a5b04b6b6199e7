package pipeline

import (
	"context"
	"time"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/lsm/internal/scheduler"
)

// This file has the places where a writer waits for background work: a write stall.

// paceBytes is how much is written between looks at the throttle.
const paceBytes = 32 << 10

// pacedAhead reports whether b waits for the throttle before it takes the writer's lock,
// so that small writers do not share its long wait. Such a batch is too large to be
// joined with others, so the answer is the same at its commit.
func pacedAhead(b *batch.Batch) bool { return goesAlone(b) }

// countUnpaced notes b for the next call of pace. It needs p.writer.
func (p *Pipeline) countUnpaced(b *batch.Batch) {
	const entryBytes = 8 // so that tiny writes count for something
	if !pacedAhead(b) {
		p.writer.unpacedBytes += int64(len(b.Data) + entryBytes*b.Entries)
	}
}

// pace charges the throttle for the latest writes, and waits as it says. It needs
// p.writer, and an active generation.
func (p *Pipeline) pace() {
	bytes := p.writer.unpacedBytes
	p.writer.unpacedBytes = 0
	p.Scheduler.NoteStall(p.awaitThrottle(bytes, p.writer.active.mem.Fill()))
}

// paceBatchAhead is pace for a batch that is pacedAhead. It waits until the flush has
// got far enough for the memtable to take the batch.
func (p *Pipeline) paceBatchAhead(b *batch.Batch) {
	fill := float64(memtableBytesFor(b.Load)) / float64(p.Config.NextMemtableBytes())
	p.writer.Lock()
	if g := p.writer.active; g != nil {
		fill += g.mem.Fill()
	}
	p.writer.Unlock()
	p.paceAhead(int64(len(b.Data)), fill)
}

// paceAhead is pace for a write that has yet to take p.writer, and will leave the
// memtable so full. It charges a little at a time, since small writers wait for the same
// debt to be paid.
func (p *Pipeline) paceAhead(bytes int64, fill float64) {
	var waited time.Duration
	for ; bytes > paceBytes; bytes -= paceBytes {
		waited += p.awaitThrottle(paceBytes, 0)
	}
	waited += p.awaitThrottle(bytes, fill)
	p.Scheduler.NoteStall(waited)
}

// awaitThrottle is Scheduler.Pace. Once the memtable is half full it also asks for the
// next log, so that this is ready in time.
func (p *Pipeline) awaitThrottle(bytes int64, fill float64) time.Duration {
	if fill > 0.5 && p.requestSpare() {
		p.Scheduler.Flusher.Wake()
	}
	return p.Scheduler.Pace(bytes, fill)
}

// awaitRoomToActivate waits until a new generation may start. It needs p.writer.
func (p *Pipeline) awaitRoomToActivate() error {
	p.requestSpare()
	if p.readyToActivate() && p.Scheduler.Level0HasRoom(0) {
		return nil
	}
	defer p.noteStallSince(time.Now())
	if err := p.Scheduler.AwaitLevel0Room(context.Background(), 0); err != nil {
		return err
	}
	return p.Scheduler.Flusher.Await(context.Background(), p.readyToActivate)
}

// awaitRoomToIngest waits until level 0 can take an ingestion and its flushes, and still
// have room for the writers that come after it.
func (p *Pipeline) awaitRoomToIngest(ctx context.Context) error {
	const runs = maxDrainRounds + 2
	if p.Scheduler.Level0HasRoom(runs) {
		return nil
	}
	defer p.noteStallSince(time.Now())
	return p.Scheduler.AwaitLevel0Room(ctx, runs)
}

func (p *Pipeline) noteStallSince(start time.Time) {
	p.Scheduler.NoteStall(scheduler.WaitedSince(start))
}
