package workload

import (
	"bytes"
	"cmp"
	"fmt"
)

// loadFiles plans a put of every entry of the tree, in key order.
func loadFiles(s *store, _ *Config, _ int64) task {
	t := s.tree
	ops := int64(len(t.entries))
	return task{
		ops: ops, writes: true,
		after: func(_ []*worker, done int64) { s.whole = done == ops },
		step: func(w *worker) (int64, error) {
			key, value := w.treeEntry(t, t.entries[w.turn(w.ops)])
			w.putBytes += int64(len(key) + len(value))
			if err := w.engine.Put(key, value); err != nil {
				return 0, fmt.Errorf("put %q: %w", key, err)
			}
			return 1, nil
		},
	}
}

// getFiles plans gets of the tree's entries, in random order.
func getFiles(s *store, cfg *Config, _ int64) task {
	t := s.tree
	count := int64(len(t.entries))
	order := newShuffle(count, cfg.Seed)
	return task{ops: onePass(cfg, count), step: func(w *worker) (int64, error) {
		return 1, w.getTreeEntry(t, t.entries[order.at(w.turn(w.ops)%count)])
	}}
}

// scanFiles plans scans of the tree's prefixes, in random order.
func scanFiles(s *store, cfg *Config, _ int64) task {
	t := s.tree
	count := int64(len(t.prefixes))
	order := newShuffle(count, cfg.Seed)
	return task{ops: onePass(cfg, count), step: func(w *worker) (int64, error) {
		p := &t.prefixes[order.at(w.turn(w.ops)%count)]
		it, err := w.engine.Iter(p.start, p.end)
		if err != nil {
			return 0, err
		}
		err = w.checkTreeScan(it, t, p.entries)
		return 1, cmp.Or(it.Close(), err)
	}}
}

// onePass returns the number of operations for a workload over count items: one for
// each, unless cfg sets a duration or a number.
func onePass(cfg *Config, count int64) int64 {
	if cfg.Duration > 0 {
		return unlimited
	}
	return cmp.Or(cfg.Ops, count)
}

func (w *worker) treeEntry(t *tree, e treeEntry) (key, value []byte) {
	w.keyBuf = t.appendKey(w.keyBuf[:0], e)
	return w.keyBuf, t.value(e)
}

func (w *worker) getTreeEntry(t *tree, e treeEntry) error {
	key, want := w.treeEntry(t, e)
	value, found, err := w.engine.Get(w.buf[:0], key)
	if err != nil {
		return err
	}
	if !found {
		return wrong(key, "is missing")
	}
	w.buf = value // The buffer is kept, so that it grows to fit the largest file.
	return w.checkTreeValue(key, value, want)
}

// checkTreeScan checks that the iterator yields exactly the given entries.
func (w *worker) checkTreeScan(it Iterator, t *tree, entries []treeEntry) error {
	at := current(it, it.First())
	for _, e := range entries {
		key, want := w.treeEntry(t, e)
		if !bytes.Equal(at.key, key) {
			return misplaced(at, key)
		}
		if err := w.checkTreeValue(key, at.value, want); err != nil {
			return err
		}
		at = forward.move(it)
	}
	return checkEnded(at)
}

func (w *worker) checkTreeValue(key, value, want []byte) error {
	if !bytes.Equal(value, want) {
		return wrong(key, "has a value that differs from the file")
	}
	w.readBytes += int64(len(key) + len(value))
	return nil
}
