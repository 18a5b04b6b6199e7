package lsm

import (
	"context"
	"fmt"
	"time"

	"github.com/varve/varve/lsm/internal/load"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/manifest"
)

// A Loader adds any number of pairs, in any order, as one commit. It writes
// tables directly, which is faster than batches and has no limit on size. It
// serves one goroutine, and must be closed.
//
// The store is in full use meanwhile, and shows nothing of the load before
// Commit. A loader takes up to a quarter of the memory budget, on top of it, or
// 64 times the length of a key if that is more. For a while it takes twice the disk
// space of its keys and small values.
type Loader struct {
	db           *DB
	sorter       load.Sorter
	record       manifest.File // the ingest record, whose ID the tables carry
	pairs, bytes int64
	err          error // is final
}

// A LoadReport says what a load added.
type LoadReport struct {
	Keys       int64 // distinct
	Duplicates int64 // pairs that a later one of the load replaced
}

// NewLoader starts a bulk load.
func (db *DB) NewLoader() *Loader {
	if err := db.writable(); err != nil {
		return &Loader{err: err}
	}
	l := &Loader{db: db, record: db.catalog.NewFile()}
	l.sorter.Store = load.Store{
		Tables: db.tables, MemoryBytes: db.cfg.LoaderBytes, Output: l.output, Call: db.call, Written: &db.loadBytes,
	}
	return l
}

func (l *Loader) output(bytes, loadBytes int64) (runwriter.Output, error) {
	out := l.db.output.OnTop(loadBytes)
	out.Load = l.record.ID
	return out, l.db.disk.Admit(bytes/2, true) // Admit counts each byte twice, to allow for a log.
}

// Put copies in a pair. Of pairs with the same key, the last wins. ErrTooLarge
// refuses this pair alone, and any other error ends the load.
func (l *Loader) Put(key, value []byte) error { return l.PutExpiring(key, value, time.Time{}) }

// PutExpiring is Put for a key that expires, as for DB.
func (l *Loader) PutExpiring(key, value []byte, at time.Time) error {
	if l.err == nil && l.db.closed() {
		l.err = ErrClosed
	}
	if l.err != nil {
		return l.err
	}
	if err := checkSizes(key, value); err != nil {
		return err
	}
	if err := l.sorter.Add(key, value, expiryOf(at)); err != nil {
		l.err = fmt.Errorf("varve: loading: %w", err)
	}
	l.pairs++
	l.bytes += int64(len(key) + len(value))
	return l.err
}

// Commit makes the whole load visible and durable, or none of it, and closes the
// loader. The load comes after all the writes that were committed before it ends,
// range deletes included, and conflicts with transactions as a batch would.
//
// It may first wait for compactions that earlier loads have caused; other writers
// do not. It fails with ENOSPC if the load would leave no room for later writes.
func (l *Loader) Commit(ctx context.Context) (report LoadReport, err error) {
	defer l.end()
	if l.err != nil {
		return report, l.err
	}
	err = l.db.call(ctx, func(ctx context.Context) error {
		run, err := l.sorter.Finish(ctx)
		if err != nil || len(run.Run) == 0 {
			return err
		}
		for _, t := range run.Run {
			report.Keys += t.Keys
		}
		return l.db.pipeline.IngestLoad(ctx, run, l.record, l.bytes)
	})
	if err != nil {
		return LoadReport{}, fmt.Errorf("varve: loading: %w", err)
	}
	report.Duplicates = l.pairs - report.Keys
	return report, nil
}

// Close drops the load, unless it has been committed. It returns nil, and a
// second call does nothing.
func (l *Loader) Close() error {
	l.end()
	return nil
}

func (l *Loader) end() {
	if l.db != nil {
		l.sorter.Close()
	}
	l.err = ErrClosed
}
