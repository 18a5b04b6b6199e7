package lsm

import (
	"context"
	"fmt"

	"github.com/varve/varve/internal/catalog"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

// Checkpoint makes a durable copy of the store, as it is at the call, that opens
// as a store. Reads and writes go on meanwhile, and the store itself is not
// changed, so it may be read-only or on a full disk.
//
// The directory must be absent or empty, or the error wraps fs.ErrExist. Tables
// and value files are hard-linked where that is possible, which is quick but shares their fate:
// a backup belongs on another disk. The checkpoint of an InMemory store goes to
// the disk. One that a crash cuts short refuses to open.
func (db *DB) Checkpoint(ctx context.Context, dir string) error {
	return db.call(ctx, func(ctx context.Context) error {
		target := db.cfg.FS
		if db.cfg.InMemory {
			target = vfs.Disk()
		}
		to, err := resolve(target, dir)
		if err != nil {
			return err
		}
		v := db.refView()
		defer db.unref(v)
		seq := db.seq.Load()
		err = catalog.Build(to, v.version.NextNumber, func(c *catalog.Catalog) (*manifest.Version, error) {
			return db.copyView(ctx, v, seq, c)
		})
		if err != nil {
			return fmt.Errorf("varve: making a checkpoint: %w", err)
		}
		return nil
	})
}

// copyView clones v's files, and writes its memtables as new ones.
func (db *DB) copyView(ctx context.Context, v *view, seq uint64, to *catalog.Catalog) (*manifest.Version, error) {
	for _, name := range catalog.FinishedNames(v.version) {
		if err := db.catalog.Clone(ctx, name, to.Dir, name, !db.cfg.InMemory); err != nil {
			return nil, err
		}
	}
	merge := mergeMemtables(v.mems, seq, v.version)
	merge.Progress = func(int, int64) error { return ctx.Err() }
	out := db.output(0)
	out.Catalog, out.Older = to, db.scale
	written, err := out.Write(merge.Run)
	if err != nil {
		return nil, err
	}
	return v.version.Apply(manifest.Edit{FlushedSeq: seq, Remove: logNumbers(v.version), Tables: written.Run})
}

func logNumbers(v *manifest.Version) (numbers []uint64) {
	for _, log := range v.Logs {
		numbers = append(numbers, log.Number)
	}
	return numbers
}
