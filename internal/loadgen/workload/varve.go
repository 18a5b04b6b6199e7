package workload

import (
	"context"
	"errors"

	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

var (
	syncModes    = map[string]lsm.SyncMode{"never": lsm.SyncNever, "periodic": lsm.SyncPeriodic, "always": lsm.SyncAlways}
	compressions = map[string]lsm.Compression{"s2": lsm.CompressionS2, "zstd": lsm.CompressionZstd, "none": lsm.CompressionNone}
)

// OpenVarve is the Opener for varve.
func OpenVarve(dir string, opts EngineOptions) (Engine, error) {
	o := lsm.Options{MemoryBudget: opts.MemoryBytes, Sync: syncModes[opts.Sync], Compression: compressions[opts.Compression]}
	if opts.Unmapped {
		o.FS = unmappedFS{vfs.Disk()}
	}
	db, err := lsm.Open(dir, &o)
	return varve{db}, err
}

// An unmappedFS opens files that refuse to be mapped, which makes the engine read them
// with pread.
type unmappedFS struct{ vfs.FS }

func (u unmappedFS) Open(name string) (vfs.File, error) {
	f, err := u.FS.Open(name)
	return unmappedFile{f}, err
}

type unmappedFile struct{ vfs.File }

func (unmappedFile) Map(int64, int, bool) (vfs.Mapping, error) { return nil, errors.ErrUnsupported }

// varve adapts a DB to Engine, BulkEngine, SnapshotEngine and TxnEngine.
type varve struct{ *lsm.DB }

func (v varve) Get(dst, key []byte) ([]byte, bool, error) {
	return splitNotFound(v.AppendValue(dst, key))
}

// splitNotFound turns ErrNotFound into a result of its own.
func splitNotFound(value []byte, err error) (_ []byte, found bool, _ error) {
	if err != nil && errors.Is(err, lsm.ErrNotFound) {
		return value, false, nil
	}
	return value, err == nil, err
}

func (v varve) Iter(start, end []byte) (Iterator, error) {
	return varveIterator{v.DB.Iter(lsm.Range{Start: start, End: end})}, nil
}

type varveIterator struct{ *lsm.Iterator }

func (it varveIterator) Next() (key, value []byte) {
	if !it.Iterator.Next() {
		return nil, nil
	}
	return it.Key(), it.Value()
}

func (it varveIterator) Prev() (key, value []byte) {
	if !it.Iterator.Prev() {
		return nil, nil
	}
	return it.Key(), it.Value()
}

func (v varve) Snapshot() (Snapshot, error) { return varveSnapshot{v.DB.Snapshot()}, nil }

type varveSnapshot struct{ *lsm.Snapshot }

func (s varveSnapshot) Iter(start, end []byte) (Iterator, error) {
	return varveIterator{s.Snapshot.Iter(lsm.Range{Start: start, End: end})}, nil
}

func (v varve) Update(fn func(Txn) error) error {
	return v.DB.Update(func(t *lsm.Txn) error { return fn(varveTxn{t}) })
}

type varveTxn struct{ *lsm.Txn }

func (t varveTxn) Get(dst, key []byte) ([]byte, bool, error) {
	return splitNotFound(t.AppendValue(dst, key))
}

func (v varve) NewBatch() Batch { return &varveBatch{db: v.DB} }

func (v varve) Status() (Status, error) {
	stats := v.Stats()
	s := Status{Busy: stats.Busy, WrittenBytes: stats.LogBytes + stats.FlushBytes + stats.CompactionBytes + stats.LoadBytes}
	for _, l := range stats.Levels {
		s.Levels = append(s.Levels, Level{l.Tables, l.Bytes})
	}
	return s, stats.Degraded
}

type varveBatch struct {
	db    *lsm.DB
	batch lsm.Batch
}

func (b *varveBatch) Put(key, value []byte) error {
	b.batch.Put(key, value)
	return nil
}

func (b *varveBatch) Commit() error {
	defer b.batch.Reset()
	return b.db.Write(&b.batch)
}

func (v varve) NewLoad() Batch { return varveLoad{v.NewLoader()} }

type varveLoad struct{ *lsm.Loader }

func (l varveLoad) Commit() error {
	_, err := l.Loader.Commit(context.Background())
	return err
}
