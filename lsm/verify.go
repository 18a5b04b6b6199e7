package lsm

import (
	"context"
	"errors"
	"fmt"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
)

const maxFindings = 1000

// Verify reads every byte of the store from its files, and checks checksums,
// order, filters, indexes and levels. Reads and writes go on meanwhile, though a
// flush waits while the manifest is being read.
//
// Damage is an error that matches ErrCorrupt. It joins, as errors.Join does, a
// *kv.CorruptError for each damaged place, up to a thousand.
func (db *DB) Verify(ctx context.Context) error {
	return db.call(ctx, func(ctx context.Context) error {
		var findings []error
		count := 0
		report := func(err error) {
			count++
			if count <= maxFindings {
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
	for _, err := range append(db.pipeline.VerifyLogs(ctx), db.catalog.Verify()) {
		if err := wire.ReportDamage(err, report); err != nil {
			return err
		}
	}
	v := db.versions.AcquireView()
	defer v.Release()
	whole := true
	err := tablecache.VerifyFiles(ctx, db.catalog.Dir, v.Version, func(_ manifest.File, err error) {
		whole = false
		report(err)
	})
	if err != nil {
		return err
	}
	if !whole {
		return nil
	}
	return tablecache.VerifyOrder(ctx, v.Runs, db.catalog.Join(catalog.ManifestName))
}
