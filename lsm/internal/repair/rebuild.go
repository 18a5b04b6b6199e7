package repair

import (
	"errors"
	"time"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// replayLogs adds to v the commits in the logs, up to the first damage.
func (r *repairer) replayLogs(v *manifest.Version) error {
	logs := r.version.Logs
	if r.rebuild {
		// Tables do not show where the logs take over, so all are replayed, and
		// the merge drops what they repeat.
		for _, t := range v.Tables {
			v.FlushedSeq = max(v.FlushedSeq, t.MaxSeq)
		}
	}
	filler := &recovery.Filler{MemtableBytes: r.MemtableBytes, Seq: v.FlushedSeq}
	if r.rebuild && r.firstSeq < kv.MaxSeq {
		filler.Seq = r.firstSeq - 1
	}
	filler.Full = func(mem *memtable.Table) error {
		defer mem.Free()
		m := compaction.Merge{Older: v.Runs(), Progress: r.progress}
		m.AddMemtable(mem, kv.AllVersions)
		run, err := r.write(m.Run)
		v.Level0 = append(v.Level0, run...)
		return err
	}
	dropped, err := recovery.Logs(r.dir, logs, filler.Seq, filler.Add)
	var place *kv.CorruptError
	if !errors.As(err, &place) && err != nil {
		return err
	}
	if place == nil && len(dropped) > 0 {
		place = &kv.CorruptError{File: dropped[0].File, Offset: dropped[0].Offset}
	}
	if place != nil {
		r.LostCommits = &LostCommits{File: place.File, Offset: place.Offset, Writes: max(int64(r.lastSeq-filler.Seq), 0)}
		if filler.Mem != nil {
			r.LostCommits.After = time.UnixMilli(filler.Time)
		}
		for _, log := range logs {
			r.aside[catalog.Log.Name(log.Number)] = true
		}
	}
	// Lost commits keep their numbers, so that no later one is taken for them.
	if v.FlushedSeq = max(v.FlushedSeq, filler.Seq, r.lastSeq); filler.Mem == nil {
		return nil
	}
	return filler.Full(filler.Mem)
}

func (r *repairer) progress(int, int64) error { return r.ctx.Err() }
