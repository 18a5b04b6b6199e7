package lsm

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm/internal/output"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

// Checkpoint makes a durable copy of the store, as it is at the call, that opens
// as a store. Reads and writes go on meanwhile, and the store itself is not
// changed, so it may be read-only or on a full disk.
//
// The directory must be absent or empty, or the error wraps fs.ErrExist. Tables
// and value files are hard-linked where that is possible. That is quick, since they
// are not read, but it shares any damage to them: a backup belongs on another disk.
// Files that have to be copied are verified, and damage fails the checkpoint with
// ErrCorrupt. The checkpoint of an InMemory store goes to the disk. One that fails
// is removed, and one that a crash cuts short refuses to open.
//
// Within a store and its checkpoints a numbered file's name stands for one content,
// so an incremental backup need copy only the new names, and the manifest.
func (db *DB) Checkpoint(ctx context.Context, dir string) error {
	return db.call(ctx, func(ctx context.Context) error {
		target := db.userFS
		if db.cfg.InMemory {
			target = vfs.Disk()
		}
		to, err := resolve(target, dir)
		if err != nil {
			return err
		}
		v, seq := db.versions.Acquire()
		defer v.Release()
		err = catalog.Build(to, db.catalog.Dir, v.Version.NextNumber, func(c *catalog.Catalog) (*manifest.Version, error) {
			return db.copyView(ctx, v, seq, c)
		})
		if err != nil {
			return fmt.Errorf("varve: making a checkpoint: %w", err)
		}
		return nil
	})
}

// copyView clones v's files, and writes its memtables as new ones.
func (db *DB) copyView(ctx context.Context, v *versions.View, seq uint64, to *catalog.Catalog) (*manifest.Version, error) {
	if err := db.cloneFiles(ctx, v.Version, to.Dir); err != nil {
		return nil, err
	}
	merge := output.MergeMemtables(v.Memtables, seq, v.Version)
	merge.Progress = func(int, int64) error { return ctx.Err() }
	out := db.output.OnTop(0)
	out.Catalog = to
	written, err := out.Write(merge.Run)
	if err != nil {
		return nil, err
	}
	return v.Version.Apply(manifest.Edit{FlushedSeq: seq, Remove: logNumbers(v.Version), Tables: written.Run})
}

// cloneFiles links or copies the finished files of v, and verifies the copies.
func (db *DB) cloneFiles(ctx context.Context, v *manifest.Version, to catalog.Dir) error {
	copies := map[uint64]bool{}
	for _, name := range catalog.FinishedNames(v) {
		copied, err := db.catalog.Clone(ctx, name, to, name, !db.cfg.InMemory)
		if err != nil {
			return err
		}
		_, number, _ := catalog.Parse(name)
		copies[number] = copied
	}
	damaged, copyErr := firstDamage(ctx, to, v, func(number uint64) bool { return copies[number] })
	if !errors.Is(copyErr, ErrCorrupt) {
		return copyErr
	}
	// The copy is about to be removed, so name the original if the damage came from there.
	if _, err := firstDamage(ctx, db.catalog.Dir, v, func(number uint64) bool { return number == damaged }); err != nil {
		return err
	}
	return fmt.Errorf("the store is intact, but a file was damaged as it was copied: %w", copyErr)
}

// firstDamage verifies the wanted files of v, and stops at the first that is damaged.
func firstDamage(ctx context.Context, dir catalog.Dir, v *manifest.Version, wanted func(number uint64) bool) (number uint64, damage error) {
	untilDamage := func(number uint64) bool { return damage == nil && wanted(number) }
	err := tablecache.VerifySome(ctx, dir, v, untilDamage, func(f manifest.File, err error) {
		if damage == nil {
			number, damage = f.Number, err
		}
	})
	return number, cmp.Or(damage, err)
}

func logNumbers(v *manifest.Version) (numbers []uint64) {
	for _, log := range v.Logs {
		numbers = append(numbers, log.Number)
	}
	return numbers
}
