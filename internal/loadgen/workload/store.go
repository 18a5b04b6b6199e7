package workload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

const (
	settlePoll    = 25 * time.Millisecond  // how often settle asks for the engine's status
	settleQuiet   = 250 * time.Millisecond // how long an engine must be idle to count as settled
	settleStuck   = 5 * time.Minute        // how long it may be busy without writing
	spotCheckKeys = 1000
)

// A store is an engine's directory, with all that is needed to load and check it.
type store struct {
	dir     string
	opener  Opener
	options EngineOptions
	engine  Engine // nil while closed

	data   dataset
	whole  bool // every key has been written, so other workloads can use it
	warmed bool // warm has run since the engine was opened
	model  *model
	keys   keyWriter
	values *valuePool
	tree   *tree
	seeds  *random // gives each worker of the run its own seed, so that none repeats another's keys
}

func (s *store) open() error {
	engine, err := s.opener(s.dir, s.options)
	if err == nil {
		s.engine = engine
		s.warmed = false
	}
	return err
}

func (s *store) close() error {
	if s == nil || s.engine == nil {
		return nil
	}
	engine := s.engine
	s.engine = nil
	return engine.Close()
}

func (s *store) reopen() error {
	if err := s.close(); err != nil {
		return err
	}
	return s.open()
}

// settle waits until the engine has been idle, and has written nothing, for
// settleQuiet. It polls, because that is all that every engine allows.
func (s *store) settle(ctx context.Context) (Status, error) {
	ticker := time.NewTicker(settlePoll)
	defer ticker.Stop()
	var written int64
	lastWrite, lastWork := time.Now(), time.Now()
	for {
		status, err := s.engine.Status()
		now := time.Now()
		switch {
		case err != nil:
			return status, err
		case status.WrittenBytes != written:
			written = status.WrittenBytes
			lastWrite = now
			lastWork = now
		case now.Sub(lastWrite) >= settleStuck:
			return status, fmt.Errorf("the engine says that it is busy, but has written nothing for %v", settleStuck)
		case status.Busy:
			lastWork = now
		case now.Sub(lastWork) >= settleQuiet:
			return status, nil
		}
		select {
		case <-ctx.Done():
			return status, ctx.Err()
		case <-ticker.C:
		}
	}
}

// A writeMeter holds the kernel's and the engine's counts of bytes written, as they were
// before a workload.
type writeMeter struct{ kernel, engine int64 }

func (s *store) startMeter() (writeMeter, error) {
	status, err := s.engine.Status()
	return writeMeter{kernelWrittenBytes(), status.WrittenBytes}, err
}

// countWrites records in r the bytes written since the meter started. It first reopens
// the store and lets it settle, so that every engine has paid for the flushes and
// compactions that it deferred.
func (s *store) countWrites(ctx context.Context, since writeMeter, r *Result) error {
	// If the kernel has counted nothing, the engine's own count has to do. That count is
	// lost at Close, so the engine must finish its work before it is read.
	var before Status
	if kernelWrittenBytes() == since.kernel {
		var err error
		if before, err = s.settle(ctx); err != nil {
			return err
		}
	}
	if err := s.close(); err != nil {
		return err
	}
	start := time.Now()
	if err := s.open(); err != nil {
		return err
	}
	r.Open = cmp.Or(r.Open, time.Since(start))
	after, err := s.settle(ctx)
	r.WrittenBytes = kernelWrittenBytes() - since.kernel
	r.WrittenBy = "kernel"
	if r.WrittenBytes == 0 {
		r.WrittenBytes = before.WrittenBytes - since.engine + after.WrittenBytes
		r.WrittenBy = "engine"
	}
	return err
}

// spotCheck reads back some keys, so that an engine that drops writes fails even a
// run that has no reads.
func (s *store) spotCheck() error {
	w := newWorker(s, 0, 1)
	for range spotCheckKeys {
		var err error
		if s.data.kind != treeData {
			err = w.checkSlot(w.random.below(s.model.slots))
		} else if s.whole {
			err = w.getTreeEntry(s.tree, s.tree.entries[w.random.below(int64(len(s.tree.entries)))])
		}
		if err != nil {
			return fmt.Errorf("after reopening: %w", err)
		}
	}
	return nil
}

// recordSize records in r the store's levels, its live data and its size on disk.
func (s *store) recordSize(r *Result) error {
	status, err := s.engine.Status()
	if err != nil {
		return err
	}
	r.Levels = status.Levels
	switch {
	case s.data.kind != treeData:
		r.DataBytes = s.model.count() * int64(s.keys.length+s.values.size)
	case s.whole:
		r.DataBytes = s.tree.dataBytes
	default:
		r.DataBytes = r.PutBytes
	}
	return s.eachFile(func(_ string, info fs.FileInfo) error {
		r.DiskBytes += diskBytes(info)
		return nil
	})
}

func (s *store) eachFile(fn func(path string, info fs.FileInfo) error) error {
	return filepath.WalkDir(s.dir, func(path string, d fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil {
			info, err = d.Info()
		}
		if err == nil && !d.IsDir() {
			err = fn(path, info)
		}
		if errors.Is(err, fs.ErrNotExist) { // A compaction has deleted the file.
			return nil
		}
		return err
	})
}

// reopenCold reopens the store with none of it in the page cache.
func (s *store) reopenCold() error {
	if err := s.close(); err != nil {
		return err
	}
	if err := s.eachFile(func(path string, _ fs.FileInfo) error { return evict(path) }); err != nil {
		return err
	}
	return s.open()
}

// warm brings the store's files into the page cache. With everyKey it also gets each key,
// once for each opening, which fills the cache even of an engine whose scans bypass it.
func (s *store) warm(everyKey bool) error {
	if err := s.eachFile(readThrough); err != nil {
		return err
	}
	if !everyKey || s.warmed || s.data.kind == treeData {
		return nil
	}
	s.warmed = true
	w := newWorker(s, 0, 1)
	for i := range s.model.keys {
		if err := w.get(2 * i); err != nil {
			return err
		}
	}
	return nil
}

// readThrough brings a file into the page cache, except for a tail that is reserved but
// not written.
func readThrough(path string, info fs.FileInfo) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, io.LimitReader(f, diskBytes(info)))
	return cmp.Or(err, f.Close())
}
