package lsm

import "context"

// FlushMemtables returns once all the commits so far are in tables. It compacts nothing.
func (db *DB) FlushMemtables() error { return db.call(context.Background(), db.pipeline.FlushAll) }
