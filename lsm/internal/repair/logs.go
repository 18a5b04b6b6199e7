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

// replayLogs writes the commits in the write-ahead logs, up to the first damage, as
// tables in level 0 of v. The repaired store has no logs.
func (r *repairer) replayLogs(v *manifest.Version) error {
	flush := func(mem *memtable.Table) error {
		defer mem.Free()
		m := compaction.Merge{Older: v.Runs(), Progress: r.checkCanceled}
		m.AddMemtable(mem, kv.AllVersions)
		run, err := r.write(m.Run)
		v.Level0 = append(v.Level0, run...)
		return err
	}
	if r.rebuild {
		// Writes reach the tables in order, so the newest one there shows how far flushes got.
		for _, t := range v.Tables {
			v.FlushedSeq = max(v.FlushedSeq, t.MaxSeq)
		}
	}
	filler := &recovery.Filler{MemtableBytes: r.MemtableBytes, Full: flush, Seq: v.FlushedSeq}
	if r.rebuild && r.firstSeq < kv.MaxSeq {
		// A crash may have cut the last flush short, and only the manifest could tell. So all
		// the commits are replayed, and mergeAll drops those that the tables repeat.
		filler.Seq = r.firstSeq - 1
	}

	dropped, err := recovery.LogsBesideTables(r.dir, r.version.Logs, filler.Seq, v.FlushedSeq, filler.Add)
	var corrupt *kv.CorruptError
	switch {
	case errors.As(err, &corrupt):
		r.loseCommits(corrupt.File, corrupt.Offset, filler)
	case err != nil:
		return err
	case len(dropped) > 0:
		// Open would drop a torn tail, but in a damaged store it may well be damage too.
		r.loseCommits(dropped[0].File, dropped[0].Offset, filler)
	}
	// Lost commits keep their sequence numbers, so that no later one is taken for them.
	v.FlushedSeq = max(v.FlushedSeq, filler.Seq, r.lastSeq)
	if filler.Mem == nil {
		return nil
	}
	return flush(filler.Mem)
}

// loseCommits reports that the commits from an offset of a log on are lost. It sets all the
// logs aside, since intact commits may follow the damage.
func (r *repairer) loseCommits(file string, offset int64, replayed *recovery.Filler) {
	r.LostCommits = &LostCommits{File: file, Offset: offset, Writes: max(int64(r.lastSeq-replayed.Seq), 0)}
	if replayed.Mem != nil {
		r.LostCommits.After = time.UnixMilli(replayed.Time)
	}
	for _, log := range r.version.Logs {
		r.aside[catalog.Log.Name(log.Number)] = true
	}
}
