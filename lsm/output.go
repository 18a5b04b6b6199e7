package lsm

import (
	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/tables"
	"github.com/varve/varve/internal/throttle"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// output sizes new files, for a store that is about to gain some bytes. They grow
// with the store, which keeps the manifest small, and shrink with the disk, which
// keeps the reserve small.
func (db *DB) output(gain int64) tables.Output {
	v, most := db.catalog.Version(), int64(1<<30)
	stored := v.Weight() + gain
	if free, err := db.cfg.FS.FreeBytes(db.catalog.Path); err == nil {
		most = min(most, max((stored+free)/128, 32<<10))
	}
	return tables.Output{
		Catalog: db.catalog, Compression: sstable.Compression(db.cfg.Compression), Values: db.tables.ValueFile,
		TableBytes:     min(max((v.TableBytes()+gain)/64, db.cfg.minTableBytes), 128<<20, most),
		TableKeys:      db.cfg.tableKeys,
		ValueFileBytes: min(max(stored/64, db.cfg.minTableBytes), most),
	}
}

// scale weighs what new entries hide in all of the store's tables.
func (db *DB) scale() *tables.Scale {
	return db.tables.NewScale(db.catalog.Version(), func(use func([]tables.Run)) {
		v := db.refView()
		defer db.unref(v)
		use(v.runs)
	})
}

// apply makes an edit durable, and then shows it to readers along with change.
func (db *DB) apply(edit manifest.Edit, change func()) error {
	return db.catalog.Apply(edit, func(v *manifest.Version) {
		garbage := throttle.GarbageRatio(compaction.Count(v, compaction.Policy{}), db.cfg.memtableBytes)
		db.publish(func() {
			db.mu.version, db.mu.throttle.Garbage = v, garbage
			change()
		})
	})
}
