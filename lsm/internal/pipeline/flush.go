package pipeline

import (
	"context"
	"fmt"
	"slices"

	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/manifest"
)

// flushStep is the flusher's step. It turns the oldest sealed generation into tables, or
// only prepares a log.
//
// Every step leaves a spare log. So writers never wait for a file to be made, and the
// manifest always names a log, whose absence gives away a stale copy of that manifest.
func (p *Pipeline) flushStep(context.Context) (more bool, err error) {
	g, due := p.nextToFlush()
	if !due {
		return false, nil
	}
	if err := p.flush(g); err != nil {
		return false, fmt.Errorf("varve: flushing: %w", err)
	}
	return true, nil
}

// nextToFlush reports whether the flusher has work. If that is only a log, g is nil.
func (p *Pipeline) nextToFlush() (g *generation, due bool) {
	failing := p.Scheduler.Flusher.Err() != nil
	p.mu.Lock()
	defer p.mu.Unlock()
	logWanted := p.mu.spare == nil && p.mu.needSpare
	switch {
	case len(p.mu.sealed) == 0:
		return nil, logWanted
	case logWanted && len(p.mu.sealed) == 1 && !failing:
		// A writer needs only the log to go on, so that comes first. But after a failure
		// the flush does, since on a full disk it is what frees space.
		return nil, true
	default:
		return p.mu.sealed[0], true
	}
}

// flush writes g, unless it is nil, and a spare log if there is none, and commits both
// with one edit of the manifest.
func (p *Pipeline) flush(g *generation) (err error) {
	// Recovery ends with a flush, so this precedes every file that this process adds.
	if err := p.Catalog.AnnounceFormats(); err != nil {
		return err
	}
	var edit versions.Edit
	var written runwriter.Written
	if g != nil {
		h, done := p.flushHorizon(g.lastTime)
		defer done()
		p.Scheduler.FlushBegan()
		defer p.Scheduler.FlushEnded()
		written, err = p.Output.Flush(g.mem, h, p.Scheduler.FlushAdvanced)
		if err != nil {
			return err
		}
		p.Scheduler.FlushAdvanced(1)
		edit = g.flushEdit(g.lastSeq, written.Run)
	}
	spare, err := p.createSpare()
	if err != nil {
		p.Catalog.Discard(written.Names...)
		return err
	}
	if spare != nil {
		edit.Logs = []manifest.File{spare.File}
	}
	if err := p.Versions.Apply(edit); err != nil {
		p.Catalog.Discard(written.Names...)
		if spare != nil {
			spare.close()
			p.Catalog.Discard(spare.name())
		}
		return err
	}
	p.finishFlush(g, spare, written.Size)
	return nil
}

// flushEdit returns the edit that replaces g, whose writes go up to seq, with tables.
func (g *generation) flushEdit(seq uint64, tables manifest.Run) versions.Edit {
	edit := versions.Edit{Edit: manifest.Edit{FlushedSeq: seq, Tables: tables}, Flushed: g.mem}
	for _, log := range g.obsoleteLogs {
		edit.Remove = append(edit.Remove, log.Number)
	}
	return edit
}

// createSpare returns a new log, or nil if there is a spare one already.
func (p *Pipeline) createSpare() (*logFile, error) {
	p.mu.Lock()
	hasSpare := p.mu.spare != nil
	p.mu.Unlock()
	if hasSpare {
		return nil, nil
	}
	return p.createLog()
}

// finishFlush takes in what a durable edit has done. Either of g and spare may be nil.
func (p *Pipeline) finishFlush(g *generation, spare *logFile, tableBytes int64) {
	p.mu.Lock()
	if spare != nil {
		p.mu.spare = spare
	}
	if g != nil {
		p.mu.sealed = slices.Delete(p.mu.sealed, 0, 1)
		p.mu.removing = append(p.mu.removing, g)
		p.flushedLogBytes.Add(g.log.bytes())
		p.flushBytes.Add(tableBytes)
		if !g.mem.Empty() {
			p.flushes.Add(1)
		}
	}
	p.mu.Unlock()
	if g == nil {
		return
	}
	// Writers go on from here, because removing a large log takes a while.
	p.Scheduler.Compactor.Wake()
	p.Scheduler.FlushEnded()
	p.removeFlushedLogs(g)
}

// flushHorizon returns what the flush of a memtable must keep. It judges expiry by the
// time of the memtable's last commit, so that no key's removal is durable before the
// commits that came earlier.
func (p *Pipeline) flushHorizon(lastTime int64) (h versions.Horizon, done func()) {
	return p.Versions.Horizon(min(lastTime, p.Config.Now()))
}

// FlushAll returns once all the commits before the call are in tables, and their logs have
// been removed, apart from those that Verify is reading.
func (p *Pipeline) FlushAll(ctx context.Context) error {
	p.Seal()
	earlier := p.sealedOrRemoving()
	return p.Scheduler.Flusher.Await(ctx, func() bool {
		return !slices.ContainsFunc(p.sealedOrRemoving(), func(g *generation) bool { return slices.Contains(earlier, g) })
	})
}

// sealedOrRemoving returns the generations that take no more commits, and still have logs.
func (p *Pipeline) sealedOrRemoving() []*generation {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Concat(p.mu.removing, p.mu.sealed)
}

func (p *Pipeline) sealed() []*generation {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.mu.sealed)
}

// haveBeenFlushed takes an earlier result of sealed. Generations are flushed in order, so
// it need look only at the oldest that is left.
func (p *Pipeline) haveBeenFlushed(sealed []*generation) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.mu.sealed) == 0 || !slices.Contains(sealed, p.mu.sealed[0])
}
