package lsm

import "context"

// Compact flushes, and then merges all that r covers into the last level. A
// store does what it needs of this by itself; Compact is for when the smallest
// files are wanted right now. Reads and writes go on meanwhile.
func (db *DB) Compact(ctx context.Context, r Range) error {
	if err := db.writable(); err != nil {
		return err
	}
	return db.call(ctx, func(ctx context.Context) error {
		if r.empty() {
			return db.pipeline.FlushAll(ctx)
		}
		return db.compactor.CompactRange(ctx, r.Start, r.End)
	})
}
