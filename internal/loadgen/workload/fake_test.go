package workload

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
)

// A fakeDisk holds an honest engine's data across reopens: a sorted slice, which
// is copied on every write so that iterators need no lock.
type fakeDisk struct {
	mu      sync.Mutex
	entries []fakeEntry
	opens   []EngineOptions
	creates int
}

type fakeEntry struct{ key, value []byte }

func (d *fakeDisk) open(dir string, opts EngineOptions) (Engine, error) {
	d.opens = append(d.opens, opts)
	marker := filepath.Join(dir, "data")
	if _, err := os.Stat(marker); err != nil {
		d.entries = nil
		d.creates++
	}
	return &fakeEngine{fakeDisk: d}, os.WriteFile(marker, make([]byte, 1000), 0o600)
}

type fakeEngine struct {
	*fakeDisk
	written int64
}

func search(entries []fakeEntry, key []byte) (int, bool) {
	return slices.BinarySearchFunc(entries, key, func(e fakeEntry, key []byte) int { return bytes.Compare(e.key, key) })
}

func (e *fakeEngine) replace(key []byte, with ...fakeEntry) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	i, found := search(e.entries, key)
	j := i
	if found {
		j++
	}
	e.entries = slices.Concat(e.entries[:i], with, e.entries[j:])
	e.written += int64(len(key))
	return nil
}

func (e *fakeEngine) snapshot() []fakeEntry {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.entries
}

func (e *fakeEngine) Put(key, value []byte) error {
	return e.replace(key, fakeEntry{bytes.Clone(key), bytes.Clone(value)})
}

func (e *fakeEngine) Delete(key []byte) error { return e.replace(key) }
func (e *fakeEngine) NewBatch() Batch         { return fakeBatch{e} }
func (e *fakeEngine) Close() error            { return nil }

func (e *fakeEngine) Get(dst, key []byte) ([]byte, bool, error) {
	entries := e.snapshot()
	if i, found := search(entries, key); found {
		return append(dst, entries[i].value...), true, nil
	}
	return dst, false, nil
}

func (e *fakeEngine) Iter(start, end []byte) (Iterator, error) {
	entries := e.snapshot()
	if end != nil {
		i, _ := search(entries, end)
		entries = entries[:i]
	}
	i, _ := search(entries, start)
	return &fakeIterator{entries: entries[i:]}, nil
}

func (e *fakeEngine) Snapshot() (Snapshot, error) {
	return &fakeEngine{fakeDisk: &fakeDisk{entries: e.snapshot()}}, nil
}

func (e *fakeEngine) Update(fn func(Txn) error) error { return fn(e) }

func (e *fakeEngine) Status() (Status, error) {
	return Status{WrittenBytes: e.written, Levels: []Level{{Tables: 1, Bytes: 1000}}}, nil
}

type fakeBatch struct{ Engine }

func (fakeBatch) Commit() error { return nil }

type fakeIterator struct {
	entries []fakeEntry
	at      int
}

func (it *fakeIterator) moveTo(i int) bool {
	it.at = i
	return i >= 0 && i < len(it.entries)
}

func (it *fakeIterator) entryAt(i int) (key, value []byte) {
	if !it.moveTo(i) {
		return nil, nil
	}
	return it.Key(), it.Value()
}

func (it *fakeIterator) SeekGE(key []byte) bool {
	i, _ := search(it.entries, key)
	return it.moveTo(i)
}

func (it *fakeIterator) First() bool               { return it.moveTo(0) }
func (it *fakeIterator) Last() bool                { return it.moveTo(len(it.entries) - 1) }
func (it *fakeIterator) Next() (key, value []byte) { return it.entryAt(it.at + 1) }
func (it *fakeIterator) Prev() (key, value []byte) { return it.entryAt(it.at - 1) }
func (it *fakeIterator) Key() []byte               { return it.entries[it.at].key }
func (it *fakeIterator) Value() []byte             { return it.entries[it.at].value }
func (it *fakeIterator) Close() error              { return nil }

// A rigged engine is a fake with some of its methods replaced.
type rigged struct {
	Engine
	put    func(e Engine, key, value []byte) error
	delete func(e Engine, key []byte) error
	get    func(e Engine, dst, key []byte) ([]byte, bool, error)
	view   func(entries []fakeEntry) []fakeEntry // what an iterator sees; it may change entries
	status func(s Status) Status
}

func (r rigged) opener() Opener {
	disk := new(fakeDisk)
	return func(dir string, opts EngineOptions) (Engine, error) {
		var err error
		r.Engine, err = disk.open(dir, opts)
		return r, err
	}
}

func (r rigged) Put(key, value []byte) error {
	if r.put == nil {
		return r.Engine.Put(key, value)
	}
	return r.put(r.Engine, key, value)
}

func (r rigged) Delete(key []byte) error {
	if r.delete == nil {
		return r.Engine.Delete(key)
	}
	return r.delete(r.Engine, key)
}

func (r rigged) Get(dst, key []byte) ([]byte, bool, error) {
	if r.get == nil {
		return r.Engine.Get(dst, key)
	}
	return r.get(r.Engine, dst, key)
}

func (r rigged) Iter(start, end []byte) (Iterator, error) {
	it, err := r.Engine.Iter(start, end)
	if r.view != nil {
		it = &fakeIterator{entries: r.view(slices.Clone(it.(*fakeIterator).entries))}
	}
	return it, err
}

// Snapshot lies: it shows the writes that follow it.
func (r rigged) Snapshot() (Snapshot, error) { return r, nil }

func (r rigged) Update(fn func(Txn) error) error { return fn(r) }

func (r rigged) Status() (Status, error) {
	s, err := r.Engine.Status()
	if r.status != nil {
		s = r.status(s)
	}
	return s, err
}

func smallConfig(t *testing.T, workloads ...string) Config {
	cfg := DefaultConfig()
	cfg.Keys, cfg.Dir, cfg.Workloads = 500, t.TempDir(), workloads
	return cfg
}

// runOnFakeClock makes settling take no time.
func runOnFakeClock(t *testing.T, cfg Config, open Opener) (results []Result, err error) {
	synctest.Test(t, func(t *testing.T) { results, err = Run(t.Context(), cfg, open, nil) })
	return results, err
}
