package lsm

import "errors"

// Close makes every write durable and releases the store. Calls that are under
// way finish or return ErrClosed, as do all later ones, on its snapshots and
// iterators too. A second Close waits for the first and returns nil.
func (db *DB) Close() (err error) {
	if db.neverOpened() {
		return nil
	}
	db.closeOnce.Do(func() {
		// These are deferred so that the store is released even if a user's FS panics.
		defer func() { err = errors.Join(err, db.dirLock.Close()) }()
		defer db.release()
		db.scheduler.Stop()
		if !db.cfg.ReadOnly {
			// A commit that is under way ends here, and none begins afterwards.
			db.pipeline.Seal()
			db.compactor.Finish()
			err = db.pipeline.Finish()
		}
	})
	return err
}

// release frees what a store holds once its scheduler has stopped, except the
// directory's lock.
func (db *DB) release() {
	db.versions.Close()
	db.cfg.LeaveLedger()
	db.reads.RevokeIterators()
	db.versions.AwaitFreeing()
	db.pipeline.Close()
	db.scratch.Close()
}
