package lsm

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/varve/varve/internal/batch"
	"github.com/varve/varve/internal/catalog"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
	"github.com/varve/varve/wal"
)

// recover replays the logs into sealed generations and, unless the store is
// read-only, flushes them. What it read may be only in the page cache, so they
// are distrusted: if the flush fails the store can be read, but not yet written.
func (db *DB) recover() error {
	v := db.catalog.Version()
	db.seq.Store(v.FlushedSeq)
	db.publish(func() { db.mu.version = v })
	r := recovery{db: db}
	err := replayLogs(db.catalog.Dir, v, r.add, func(log string, s wal.Summary) {
		db.cfg.log(slog.LevelWarn, "dropped the end of a log, which a crash cut off before it was known to be synced",
			slog.String("file", log), slog.Int64("offset", s.End))
	})
	if err == nil && r.mem == nil {
		r.mem, err = memtable.New(memtable.Options{})
	}
	if err != nil {
		return err
	}
	if commits := db.seq.Load() - v.FlushedSeq; commits > 0 {
		db.cfg.info("recovered from the log", slog.String("dir", db.catalog.Path), slog.Uint64("writes", commits))
	}
	var logs []uint64
	for _, log := range v.Logs {
		logs = append(logs, log.Number)
	}
	r.seal(logs)
	if db.cfg.ReadOnly {
		return nil
	}
	db.removeOrphans()
	r.flush()
	return nil
}

type recovery struct {
	db  *DB
	mem *memtable.Table // being filled
}

func (r *recovery) add(f wal.Frame, b *batch.Batch) (err error) {
	if r.mem != nil && !r.mem.Fits(b.Load) {
		// The logs may be from a larger budget than this one.
		if r.seal(nil); !r.db.cfg.ReadOnly {
			r.flush()
		}
	}
	if r.mem == nil {
		if r.mem, err = memtable.New(memtable.Options{Bytes: r.db.cfg.memtableBytes, Reserve: b.Load}); err != nil {
			return err
		}
		r.mem.Fits(b.Load)
	}
	b.Apply(r.mem, f.Seq)
	r.db.seq.Store(f.Seq + uint64(b.Entries) - 1)
	return nil
}

func (r *recovery) seal(logs []uint64) {
	g := &generation{mem: r.mem, lastSeq: r.db.seq.Load(), logs: logs, distrusted: true}
	r.db.publish(func() { r.db.mu.sealed = append(r.db.mu.sealed, g) })
	r.mem = nil
}

// flush leaves a failure to the flusher, which will try again.
func (r *recovery) flush() {
	var err error
	for more := true; more; {
		more, err = r.db.flushStep()
	}
	r.db.update(func() { r.db.mu.flusher.err = err })
}

// replayLogs gives apply the commits that follow v's tables, in order, up to the
// first gap, and tells torn of each log that it leaves something of. A gap
// before a log that had been synced is damage.
func replayLogs(dir catalog.Dir, v *manifest.Version, apply func(wal.Frame, *batch.Batch) error, torn func(string, wal.Summary)) error {
	next := v.FlushedSeq + 1
	var gap error
	var previous struct {
		name string
		end  int64
	}
	for _, log := range v.Logs {
		name, dropped := dir.Join(catalog.Log.Name(log.Number)), false
		if previous.name == "" {
			previous.name = name
		}
		s, err := readLog(dir, log, func(f wal.Frame, b *batch.Batch) error {
			if f.Seq > next && gap == nil {
				gap = &kv.CorruptError{File: previous.name, Offset: previous.end, Reason: fmt.Sprintf("writes %d to %d are missing", next, f.Seq-1)}
			}
			if dropped = gap != nil; dropped || f.Seq < next {
				return nil
			}
			next = f.Seq + uint64(b.Entries)
			return apply(f, b)
		})
		switch {
		case err != nil:
			return err
		case dropped && s.Synced:
			return gap
		case dropped:
			torn(name, wal.Summary{})
		case s.Torn:
			torn(name, s)
		}
		previous.name, previous.end = name, s.End
	}
	return nil
}

// readLog gives fn each commit in a log.
func readLog(dir catalog.Dir, log manifest.File, fn func(wal.Frame, *batch.Batch) error) (wal.Summary, error) {
	name := catalog.Log.Name(log.Number)
	file, size, err := dir.Open(name)
	if err != nil {
		return wal.Summary{}, err
	}
	defer func() { _ = file.Close() }() // it is only read
	var b batch.Batch
	return wal.Replay(wal.Log{File: file, Size: size, Name: dir.Join(name), ID: log.ID, Length: log.Size}, func(f wal.Frame) (err error) {
		b, err = batch.Parse(f.Data)
		switch {
		case errors.Is(err, ErrNewerFormat):
			return fmt.Errorf("%w (%s has an unknown kind of write)", err, dir.Join(name))
		case err != nil || f.Seq == 0 || f.Seq > kv.MaxSeq/2:
			return &kv.CorruptError{File: dir.Join(name), Offset: f.Offset, Reason: "malformed commit"}
		}
		return fn(f, &b)
	})
}

// removeOrphans removes what a crash left half made or half removed. First it
// makes sure that the manifest is this store's, and is durable.
func (db *DB) removeOrphans() {
	if len(db.catalog.Orphans) == 0 {
		return
	}
	v := db.refView()
	defer db.unref(v)
	for _, run := range v.runs {
		for _, t := range run.Tables {
			if _, err := t.Reader(); err != nil {
				return // they stay, in case Repair needs them; reads report the damage
			}
		}
	}
	if db.cfg.FS.SyncDir(db.catalog.Path) == nil {
		db.catalog.Discard(db.catalog.Orphans...)
	}
}
