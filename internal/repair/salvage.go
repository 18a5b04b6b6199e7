package repair

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/catalog"
	"github.com/varve/varve/internal/replay"
	"github.com/varve/varve/internal/tables"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
	"github.com/varve/varve/sstable"
)

// salvage returns new tables with what is left of t, and reports the rest.
func (r *repairer) salvage(level int, t *manifest.Table) (manifest.Run, error) {
	name := catalog.Table.Name(t.Number)
	r.aside[name] = true
	file := t.File
	if holder := r.holder(t.ID); holder != nil && t.ID != 0 {
		file = holder.File
	}
	var (
		lost    []LostKeys
		last    = bytes.Clone(t.Smallest)
		entries int64
		found   = sstable.Salvaged{EndsInGap: true}
	)
	run, err := r.write(func(emit func(*kv.Entry, bool) error) error {
		_, err := damage(tables.WithFile(r.dir, file, func(file sstable.Table) (err error) {
			found, err = sstable.Salvage(file, func(e *kv.Entry, afterGap bool) error {
				if afterGap {
					lost = append(lost, LostKeys{Start: bytes.Clone(last), End: after(e.Key)})
				}
				newKey := entries == 0 || !bytes.Equal(last, e.Key)
				last, entries = append(last[:0], e.Key...), entries+1
				return errors.Join(emit(e, newKey), r.ctx.Err())
			})
			return err
		}))
		return err
	})
	switch {
	case err != nil:
		return nil, err
	case r.rebuild && !found.Finished:
		return nil, nil // it may hold part of a commit, and its source is still there
	case entries == t.Entries && entries > 0:
		return run, nil
	case found.EndsInGap && t.Entries == 0:
		lost = append(lost, LostKeys{Start: last})
	case found.EndsInGap:
		lost = append(lost, LostKeys{Start: last, End: after(t.Largest)})
	}
	for _, l := range lost {
		l.File, l.OlderMayShow = r.dir.Join(name), r.olderWithin(level, t, l)
		r.LostKeys = append(r.LostKeys, l)
	}
	return run, nil
}

func after(key []byte) []byte { return append(bytes.Clone(key), 0) }

// olderWithin reports whether any older version may lie in a range of t.
func (r *repairer) olderWithin(level int, t *manifest.Table, l LostKeys) bool {
	for otherLevel, other := range r.version.Tables {
		older := otherLevel > level || otherLevel == 0 && level == 0 && (other.MinSeq < t.MaxSeq || r.rebuild)
		if older && other != t && (other.Entries == 0 ||
			bytes.Compare(other.Largest, l.Start) >= 0 && (l.End == nil || bytes.Compare(other.Smallest, l.End) < 0)) {
			return true
		}
	}
	return t.Entries == 0 || t.Entries > t.Keys // or in t itself
}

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
	filler := &replay.Filler{MemtableBytes: r.MemtableBytes, Seq: v.FlushedSeq}
	if r.rebuild && r.firstSeq < kv.MaxSeq {
		filler.Seq = r.firstSeq - 1
	}
	filler.Full = func(mem *memtable.Table) error {
		defer mem.Free()
		var cursor memtable.Cursor
		cursor.Reset(mem, kv.AllVersions)
		run, err := r.write(compaction.Merge{Inputs: []kv.Cursor{&cursor}, Older: v.Runs(), Progress: r.progress}.Run)
		v.Level0 = append(v.Level0, run...)
		return err
	}
	dropped, err := replay.Logs(r.dir, logs, filler.Seq, filler.Add)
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

// mergeAll merges the tables of v, which lie in level 0 in no order, into one
// run. Only sequence numbers say which version is the newest.
func (r *repairer) mergeAll(v *manifest.Version) (*manifest.Version, error) {
	slices.SortFunc(v.Level0, func(a, b *manifest.Table) int { return bytes.Compare(a.Smallest, b.Smallest) })
	var runs []manifest.Run
	for _, t := range v.Level0 {
		i := slices.IndexFunc(runs, func(run manifest.Run) bool { return bytes.Compare(run[len(run)-1].Largest, t.Smallest) < 0 })
		if i < 0 {
			i, runs = len(runs), append(runs, nil)
		}
		runs[i] = append(runs[i], t)
	}
	// The set deletes, as it closes, whatever its catalog does not name.
	set, err := tables.NewSet(catalog.New(r.dir, v), r.Limits)
	if err != nil {
		return nil, err
	}
	defer set.Close()
	merged := &manifest.Version{FlushedSeq: v.FlushedSeq}
	merged.Deeper[manifest.Levels-1], err = r.write(compaction.Merge{Inputs: tables.Cursors(set.Acquire(runs...)), Progress: r.progress}.Run)
	return merged, err
}
