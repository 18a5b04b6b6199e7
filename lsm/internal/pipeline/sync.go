package pipeline

import (
	"context"
	"slices"

	"github.com/varve/varve/lsm/internal/scheduler"
)

// Sync makes every commit so far durable. It must run inside a call or a goroutine of
// the scheduler.
func (p *Pipeline) Sync(ctx context.Context) error {
	// The oldest log goes first, because a synced frame vouches for all the earlier logs.
	for _, g := range p.unflushed() {
		if err := p.syncGeneration(ctx, g); err != nil {
			return err
		}
	}
	return p.Catalog.CheckPresent() // Syncing a file that has been removed succeeds.
}

// syncGeneration makes g durable in its log or, failing that, in a table.
func (p *Pipeline) syncGeneration(ctx context.Context, g *generation) error {
	if g.log != nil && p.syncLog(g) == nil {
		return nil
	}
	return p.Scheduler.Flusher.Await(ctx, func() bool { return !slices.Contains(p.unflushed(), g) })
}

// syncLog makes the log of g durable. After an error or a panic, only a flush can do that.
func (p *Pipeline) syncLog(g *generation) error {
	err := errPanicked
	defer func() {
		if err != nil {
			p.writer.Lock()
			defer p.writer.Unlock()
			p.logFailed(g, err)
		}
	}()
	err = p.syncAndMark(g)
	return err
}

// syncAndMark syncs the log of g, and records in it that it has been synced, so that
// later damage cannot pass for a torn tail.
func (p *Pipeline) syncAndMark(g *generation) error {
	if err := g.log.Sync(); err != nil {
		return err
	}
	if !p.writer.TryLock() {
		return nil // The frame of the writer that has the lock, or the next, records it.
	}
	defer p.writer.Unlock()
	if g != p.writer.active {
		return nil
	}
	return g.log.Mark()
}

// TrySync is Sync for the compactor, and reports whether it worked. It neither takes the
// writer's lock nor waits for a flush, since a writer may be waiting for the compactor.
func (p *Pipeline) TrySync() bool {
	p.mu.Lock()
	generations := p.generations()
	inDoubt := slices.ContainsFunc(generations, func(g *generation) bool { return g.mustFlushBeforeWrites })
	p.mu.Unlock()
	if inDoubt {
		return false // The flush will wake the compactor.
	}
	for _, g := range generations {
		if g.log.Sync() != nil {
			p.Scheduler.Go(func(ctx context.Context) { _ = p.Sync(ctx) }) // It meets the failure too, and flushes.
			return false
		}
	}
	return true
}

// syncPeriodically starts a sync within half the interval of any write, which leaves the
// other half for the disk.
func (p *Pipeline) syncPeriodically(ctx context.Context) {
	for p.syncDue.Wait(ctx) && scheduler.Sleep(ctx, p.Config.SyncInterval/2) {
		p.syncDue.Clear()
		_ = p.Sync(ctx) // After a failure the flusher takes over, reports the error, and retries.
	}
}
