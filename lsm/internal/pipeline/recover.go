package pipeline

import (
	"context"
	"log/slog"
	"sync"

	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// Recover replays the logs into sealed generations and, unless the store is read-only,
// flushes them. What it read may be only in the page cache, so no commit may follow until
// that flush: if it fails, the store can be read, but not yet written.
func (p *Pipeline) Recover() error {
	v := p.Versions.Version()
	filler := &recovery.Filler{MemtableBytes: p.Config.NextMemtableBytes(), Seq: v.FlushedSeq}
	replayLogs := p.replayAndFlush
	if p.Config.ReadOnly {
		replayLogs = p.replayReadOnly
	}
	dropped, err := replayLogs(v, filler)
	if err != nil && filler.Mem != nil {
		filler.Mem.Free()
	}
	if err == nil && filler.Mem == nil {
		filler.Mem, err = memtable.New(memtable.Options{})
	}
	if err != nil {
		return err
	}
	for _, tail := range dropped {
		p.Config.Log(slog.LevelWarn, "dropped the end of a log, which a crash cut off before it was known to be synced",
			slog.String("file", tail.File), slog.Int64("offset", tail.Offset))
	}
	if writes := filler.Seq - v.FlushedSeq; writes > 0 {
		p.Config.Info("recovered from the log", slog.String("dir", p.Catalog.Path), slog.Uint64("writes", writes))
	}
	p.removeOrphans()
	p.sealRecovered(&generation{mem: filler.Mem, lastSeq: filler.Seq, obsoleteLogs: v.Logs})
	return nil
}

// replayAndFlush replays the logs of v, and flushes each memtable that fills.
func (p *Pipeline) replayAndFlush(v *manifest.Version, filler *recovery.Filler) ([]recovery.Tail, error) {
	// Damage further on would make Open refuse, so no flush may change the store
	// until the logs have been read to their end. Only logs that fill more than one
	// memtable pay for that second reading.
	checkLogs := sync.OnceValue(func() error {
		_, err := recovery.Logs(p.Catalog.Dir, v.Logs, v.FlushedSeq, recovery.Discard)
		return err
	})
	filler.Full = func(mem *memtable.Table) error {
		if err := checkLogs(); err != nil {
			mem.Free()
			return err
		}
		p.sealRecovered(&generation{mem: mem, lastSeq: filler.Seq})
		return nil
	}
	return recovery.Logs(p.Catalog.Dir, v.Logs, v.FlushedSeq, filler.Add)
}

// replayReadOnly replays the logs of v within the budget, and changes no file.
func (p *Pipeline) replayReadOnly(v *manifest.Version, filler *recovery.Filler) ([]recovery.Tail, error) {
	full := p.newReadOnlyReplay(v)
	defer full.free()
	filler.Full = func(mem *memtable.Table) error {
		full.add(mem, filler.Seq)
		return nil
	}
	dropped, err := recovery.Logs(p.Catalog.Dir, v.Logs, v.FlushedSeq, filler.AddInPieces)
	if err != nil {
		return nil, err
	}
	return dropped, full.publish()
}

// sealRecovered adds a generation from the logs and, unless the store is read-only,
// tries to flush it.
func (p *Pipeline) sealRecovered(g *generation) {
	p.addSealed(g)
	var err error
	for more := !p.Config.ReadOnly; more; {
		more, err = p.flushStep(context.Background())
	}
	p.Scheduler.Flusher.SetErr(err) // The flusher will try again.
	p.Versions.AwaitFreeing()
}

// removeOrphans removes what a crash left half made or half removed. First it
// makes sure that the manifest is this store's, and is durable.
func (p *Pipeline) removeOrphans() {
	if len(p.Catalog.Orphans) == 0 || p.Config.ReadOnly {
		return
	}
	v := p.Versions.AcquireView()
	defer v.Release()
	for _, run := range v.Runs {
		for _, t := range run.Tables {
			if _, err := t.Reader(); err != nil {
				return // The orphans stay, in case Repair needs them. Reads report the damage.
			}
		}
	}
	if p.Catalog.FS.SyncDir(p.Catalog.Path) == nil {
		p.Catalog.Discard(p.Catalog.Orphans...)
	}
}
