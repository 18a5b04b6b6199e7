//go:build linux

package costmodel

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// A store is the one under test, with its model. Its methods belong to the test's
// own goroutine, and each write checks what it can of the promises.
type store struct {
	t       *testing.T
	rng     *rand.Rand
	machine machine
	shape   *shape
	model   *model
	disk    *disk
	dir     string
	db      *lsm.DB

	memory   *memoryWatch
	waits    *waitWatch
	activity activityWatch

	key []byte
	// What the test has asked for, which the bytes written must be in proportion to:
	userBytes byteSize
	writes    int
	fixedWork int // opens, loads and rests, each of which may write a little on its own
}

func openStore(t *testing.T, dir string, rng *rand.Rand, m machine, shape *shape) *store {
	s := &store{t: t, rng: rng, machine: m, shape: shape, model: newModel(shape), dir: dir}
	s.disk = &disk{FS: vfs.Disk(), capacity: m.diskBytes, mapsFiles: m.mapsFiles, sizes: map[string]byteSize{}}
	s.memory = newMemoryWatch(m.budget, shape)
	s.waits = newWaitWatch(m.budget)
	s.disk.onWrite = func(n byteSize) {
		s.waits.backgroundWrote(n)
		s.activity.backgroundWrote(n)
		s.memory.check()
	}
	s.open()
	return s
}

func (s *store) options() *lsm.Options {
	return &lsm.Options{
		FS: s.disk, MemoryBudget: int64(s.machine.budget), Compression: s.machine.compression, Sync: s.machine.sync,
		Logger: slog.New(slog.DiscardHandler),
	}
}

func (s *store) open() {
	var err error
	s.db, err = lsm.Open(filepath.Join(s.dir, "store"), s.options())
	s.must(err)
	s.fixedWork++
}

func (s *store) close() { s.must(s.db.Close()) }

// must is require.NoError, but cheap enough for every operation.
func (s *store) must(err error) {
	if errors.Is(err, syscall.EMFILE) {
		broken("the process's limits are respected", "%v", err)
	}
	if err != nil {
		broken("a call succeeds", "%v", err)
	}
}

// keyOf returns a key that is valid until the next call.
func (s *store) keyOf(id int) []byte {
	s.key = s.shape.appendKey(s.key[:0], id)
	return s.key
}

func (s *store) rangeOf(from, to int) lsm.Range {
	return lsm.Range{Start: s.shape.appendKey(nil, from), End: s.shape.appendKey(nil, to)}
}

// write makes one commit of so many bytes.
func (s *store) write(size int, commit func() error) {
	s.waits.begin(byteSize(size))
	err := commit()
	s.waits.end()
	if errors.Is(err, syscall.ENOSPC) {
		s.checkDiskIsAlmostFull(err, byteSize(size))
		s.pass(30 * time.Second)
		err = commit()
	}
	s.must(err)
	s.userBytes += byteSize(size)
	s.writes++
	if s.writes%4096 == 0 {
		s.memory.check()
	}
}

func (s *store) put(id int) {
	key, value := s.keyOf(id), s.shape.drawValue(s.rng)
	s.write(len(key)+len(value), func() error { return s.db.Put(key, value) })
	s.model.set(id, len(value))
}

func (s *store) delete(id int) {
	key := s.keyOf(id)
	s.write(len(key), func() error { return s.db.Delete(key) })
	s.model.set(id, absent)
}

func (s *store) deleteRange(from, to int) {
	r := s.rangeOf(from, to)
	s.write(len(r.Start)+len(r.End), func() error { return s.db.DeleteRange(r) })
	for id := from; id < to; id++ {
		s.model.set(id, absent)
	}
}

// putScattered puts each key from one id up to another once, in no order.
func (s *store) putScattered(from, to int) {
	const prime = 15_485_863 // above any number of keys, so that its multiples reach them all
	for i := range int64(to - from) {
		s.put(from + int(i*prime%int64(to-from)))
	}
}

// snapshot returns one, and the function that closes it.
func (s *store) snapshot() (*lsm.Snapshot, func()) {
	snapshot, closeInModel := s.db.Snapshot(), s.model.openSnapshot()
	return snapshot, func() {
		require.NoError(s.t, snapshot.Close())
		closeInModel()
	}
}

// aLoad is a bulk load of every step'th key in a range of ids. It has a generator of
// its own, so that it can run beside the test's goroutine.
type aLoad struct {
	from, to, step int
	seed           uint64
}

// each yields the load's ids and values, the same ones each time.
func (l aLoad) each(shape *shape, yield func(id int, value []byte)) {
	rng := rand.New(rand.NewPCG(l.seed, 0))
	for id := l.from; id < l.to; id += l.step {
		yield(id, shape.drawValue(rng))
	}
}

func (s *store) runLoad(l aLoad) error {
	loader := s.db.NewLoader()
	var key []byte
	var err error
	l.each(s.shape, func(id int, value []byte) {
		if err == nil {
			key = s.shape.appendKey(key[:0], id)
			err = loader.Put(key, value)
		}
	})
	if err == nil {
		_, err = loader.Commit(s.t.Context())
	}
	return errors.Join(err, loader.Close())
}

// loaded records the outcome of runLoad.
func (s *store) loaded(l aLoad, err error) {
	s.must(err)
	s.fixedWork++
	l.each(s.shape, func(id int, value []byte) {
		s.model.set(id, len(value))
		s.userBytes += s.model.entryBytes(id)
	})
}
