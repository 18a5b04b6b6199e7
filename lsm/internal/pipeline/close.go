package pipeline

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"syscall"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/wal"
)

// Finish makes a store durable once its scheduler has stopped.
//
// As a rule it flushes. Logs that cannot be flushed, as on a full disk, are synced, and
// the manifest records their lengths, so that damage to them cannot pass for a torn tail.
func (p *Pipeline) Finish() error {
	p.Seal()
	var flushErr error
	for flushErr == nil && p.HasSealed() {
		_, flushErr = p.flushStep(context.Background())
	}
	if err := p.Catalog.CheckPresent(); err != nil {
		return err
	}
	var finished []manifest.File
	for _, g := range p.sealed() {
		logs, err := p.finishLogs(g, flushErr)
		if err != nil {
			return fmt.Errorf("varve: closing: a power cut may lose the last writes: %w", errors.Join(flushErr, err))
		}
		finished = append(finished, logs...)
	}
	if len(finished) > 0 {
		// No reader is left to be shown this edit.
		err := p.Catalog.Apply(manifest.Edit{Logs: finished}, func(*manifest.Version) {})
		p.Config.Log(slog.LevelWarn, "closed without a flush; the next Open replays the log", slog.Any("error", errors.Join(flushErr, err)))
	}
	p.Catalog.Discard() // It tries again the files that could not be removed before.
	return nil
}

// finishLogs syncs the logs of a generation whose flush has failed, and returns them
// with their lengths.
func (p *Pipeline) finishLogs(g *generation, flushErr error) ([]manifest.File, error) {
	switch {
	case g.log != nil:
		if err := g.log.Sync(); err != nil {
			return nil, err
		}
		finished := g.log.File
		finished.Size = g.log.SyncedSize()
		_ = g.log.Mark() // This is the next best proof, should the manifest fail too.
		return []manifest.File{finished}, nil
	case errors.Is(flushErr, syscall.ENOSPC):
		return p.finishRecoveredLogs(g)
	case g.mem.Empty():
		return nil, nil
	default:
		return nil, errors.New("the recovered writes are not in a table")
	}
}

// finishRecoveredLogs is finishLogs for those that an earlier process left. It leaves out
// any that lie beyond a hole in the log, and so were not replayed.
func (p *Pipeline) finishRecoveredLogs(g *generation) (finished []manifest.File, _ error) {
	for _, log := range g.obsoleteLogs {
		f, _, err := p.Catalog.Open(catalog.Log.Name(log.Number))
		if err != nil {
			return nil, err
		}
		if err := errors.Join(f.Sync(), f.Close()); err != nil {
			return nil, err
		}
		replayed := true
		summary, err := recovery.Log(p.Catalog.Dir, log, func(f wal.Frame, _ *batch.Batch) error {
			replayed = replayed && f.Seq <= g.lastSeq
			return nil
		})
		if err == nil && replayed {
			log.Size = summary.End
			finished = append(finished, log)
		}
	}
	return finished, nil
}

// Close frees the logs and the memory of a store whose scheduler has stopped.
func (p *Pipeline) Close() {
	for _, g := range p.unflushed() {
		g.log.close()
	}
	p.mu.spare.close()
	p.PutBuffer.Free()
	p.writer.clock.stop()
}
