package lsm

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/wal"
)

const maxFindings = 1000

// Verify reads every byte of the store from its files, and checks checksums,
// order, filters, indexes and levels. Reads and writes go on meanwhile.
//
// Damage is an error that matches ErrCorrupt. It joins, as errors.Join does, a
// *kv.CorruptError for each damaged place, up to a thousand.
func (db *DB) Verify(ctx context.Context) error {
	return db.call(ctx, func(ctx context.Context) error {
		var findings []error
		count := 0
		report := func(err error) {
			if count++; count <= maxFindings {
				findings = append(findings, err)
			}
		}
		err := db.verify(ctx, report)
		if count > maxFindings {
			findings = append(findings, fmt.Errorf("varve: %d more places are damaged", count-maxFindings))
		}
		return errors.Join(append(findings, err)...)
	})
}

func (db *DB) verify(ctx context.Context, report func(error)) error {
	for _, err := range append(db.verifyLogs(ctx), db.catalog.Verify()) {
		if err := wire.ReportDamage(err, report); err != nil {
			return err
		}
	}
	v := db.refView()
	defer db.unref(v)
	whole := true
	err := tablecache.VerifyFiles(ctx, db.catalog.Dir, v.version, func(_ manifest.File, err error) {
		whole = false
		report(err)
	})
	if err != nil {
		return err
	}
	if !whole {
		return nil
	}
	return tablecache.VerifyOrder(ctx, v.runs, db.catalog.Join(catalog.ManifestName))
}

// verifyLogs returns an error, or nil, for each log. Those that this process is
// writing must be intact to their last frame.
func (db *DB) verifyLogs(ctx context.Context) (errs []error) {
	db.logReaders.RLock()
	defer db.logReaders.RUnlock()
	db.mu.Lock()
	logs := slices.Clone(db.mu.version.Logs)
	if spare := db.mu.spare; spare != nil { // it may be written before it is read
		logs[slices.Index(logs, spare.File)].Size = spare.bytes()
	}
	for _, g := range db.generations() {
		if g.log == nil {
			continue
		}
		i := slices.IndexFunc(logs, func(f manifest.File) bool { return f.Number == g.log.Number })
		if logs[i].Size = g.log.bytes(); g.distrusted {
			logs = slices.Delete(logs, i, i+1) // Stats.Degraded tells of it
		}
	}
	db.mu.Unlock()
	for _, log := range logs {
		_, err := recovery.Log(db.catalog.Dir, log, func(wal.Frame, *batch.Batch) error { return ctx.Err() })
		errs = append(errs, err)
	}
	return errs
}
