package lsm

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/wal"
)

// errPanicked stands for the result of a call to the file system that never
// returned. Code that must clean up after a failure starts with it as the error,
// and defers the cleaning, which then also runs after a panic.
var errPanicked = errors.New("the file system panicked")

// A logFile is a write-ahead log, and its record in the manifest.
type logFile struct {
	*wal.Writer
	manifest.File
}

func (db *DB) createLog() (*logFile, error) {
	log := &logFile{File: db.catalog.NewFile()}
	f, err := db.cfg.FS.Create(db.catalog.Join(log.name()))
	if err != nil {
		return nil, err
	}
	opts := wal.Options{
		ID: log.ID, Seq: db.seq.Load(), Time: time.Now().UnixMilli(), OftenSynced: db.cfg.Sync == SyncAlways,
		MayPrepare: db.hasRoomForLog,
	}
	if db.cfg.PlainLogWrites && !opts.OftenSynced {
		opts.MayPrepare = func(int64) bool { return false } // only prepared space is mapped
	}
	if log.Writer, err = wal.Create(f, opts); err != nil {
		db.catalog.Discard(log.name())
		return nil, err
	}
	return log, nil
}

func (l *logFile) name() string { return catalog.Log.Name(l.Number) }

// bytes returns the size of the log, which may be nil.
func (l *logFile) bytes() int64 {
	if l == nil {
		return 0
	}
	return l.Writer.Size()
}

// close closes the log, which may be nil. Nothing relies on what is unsynced.
func (l *logFile) close() {
	if l != nil {
		_ = l.Close()
	}
}

// appendToLog writes b to the log of the active generation g, with sequence numbers
// from first, and syncs it if the mode says so. It needs db.writer.
func (db *DB) appendToLog(g *generation, b *batch.Batch, first uint64) error {
	g.lastTime = db.cfg.stamp()
	failure := errPanicked
	defer func() {
		if failure != nil {
			// The frame may be in the log, so its sequence numbers are spent.
			db.seq.Store(first + uint64(b.Entries) - 1)
			db.distrust(g, failure)
		}
	}()
	err := g.log.Append(wal.Frame{Seq: first, Time: g.lastTime, Data: b.Data})
	if err == nil && db.cfg.Sync == SyncAlways {
		err = g.log.Sync()
	}
	failure = err
	if err != nil {
		return fmt.Errorf("varve: writing the log: %w", err)
	}
	return nil
}

// syncLog makes the log of g durable. After an error or a panic, g is distrusted,
// and only its flush can do that.
func (db *DB) syncLog(g *generation) error {
	err := errPanicked
	defer func() {
		if err != nil {
			db.writer.Lock()
			defer db.writer.Unlock()
			db.distrust(g, err)
		}
	}()
	err = db.syncAndMark(g)
	return err
}

// syncAndMark syncs the log of g, and records in it that it has been synced, so that
// later damage cannot pass for a torn tail.
func (db *DB) syncAndMark(g *generation) error {
	if err := g.log.Sync(); err != nil {
		return err
	}
	if !db.writer.TryLock() {
		return nil // the frame of the writer that has the lock, or the next, records it
	}
	defer db.writer.Unlock()
	if g != db.writer.active {
		return nil
	}
	return g.log.Mark()
}

// distrust stops commits until g has been flushed. It needs db.writer.
func (db *DB) distrust(g *generation, cause error) {
	var live bool
	db.setState(func() {
		live = !g.distrusted && slices.Contains(db.generations(), g)
		g.distrusted = true
	})
	if live {
		db.seal()
		db.cfg.log(slog.LevelWarn, "the log failed; writes wait until its commits are in a table", slog.Any("error", cause))
	}
}
