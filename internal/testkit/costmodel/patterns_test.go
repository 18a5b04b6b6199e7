//go:build linux

package costmodel

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/lsm"
)

// A pattern is one way in which programs use a store. It starts from whatever the
// patterns before it have left.
type pattern struct {
	name string
	run  func(*store)
}

var patterns = []pattern{
	{"fill", (*store).fill},
	{"hot keys", (*store).hotKeys},
	{"queue", (*store).queue},
	{"churn", (*store).churn},
	{"old snapshot", (*store).oldSnapshot},
	{"many snapshots", (*store).manySnapshots},
	{"small loads", (*store).smallLoads},
	{"huge load", (*store).hugeLoad},
	{"purge", (*store).purge},
	{"expiry", (*store).expiry},
	{"syncs", (*store).burstThenSyncs},
	{"short opens", (*store).shortOpens},
	{"stuck reader", (*store).stuckReader},
	{"many iterators", (*store).manyIterators},
	{"large batches", (*store).largeBatches},
	{"neighbours", (*store).neighbours},
}

// drawPatterns returns a few of them or, given its name, one.
func drawPatterns(t *testing.T, rng *rand.Rand, name string) (chosen []pattern) {
	for _, i := range rng.Perm(len(patterns))[:4] {
		chosen = append(chosen, patterns[i])
	}
	if name == "" {
		return chosen
	}
	i := slices.IndexFunc(patterns, func(p pattern) bool { return p.name == name })
	require.NotEqual(t, -1, i, "there is no pattern %q", name)
	return patterns[i : i+1]
}

func (s *store) fill() {
	if s.rng.IntN(3) > 0 {
		s.putScattered(0, s.shape.keys)
		return
	}
	for id := range s.shape.keys {
		s.put(id)
	}
}

// fillIfSparse gives the patterns that need a large store one.
func (s *store) fillIfSparse() {
	if s.model.liveBytes < s.shape.fullBytes()/4 {
		s.fill()
	}
}

func (s *store) hotKeys() {
	hot := seeds.Pick(s.rng, 1, 4)
	s.put(0)
	snapshot, closeSnapshot := s.snapshot()
	for range s.shape.keys {
		s.put(s.rng.IntN(hot))
	}
	s.checkFirstScan(snapshot, 0)
	s.checkReads(snapshot)
	closeSnapshot()
}

// queue pushes keys in order, and pops each a little later.
func (s *store) queue() {
	s.deleteRange(0, s.shape.keys)
	length := min(s.shape.keys, 20_000)
	backlog := seeds.Pick(s.rng, 1, 10, length/4)
	pop := seeds.Pick(s.rng, s.pop, s.popInTransaction, s.popAndPeekInTransaction)
	all := s.rangeOf(0, s.shape.keys)
	pops, limit := 0, 0
	visited := visitsOf(func() {
		for id := range length {
			s.put(id)
			if head := id - backlog; head >= 0 {
				pop(all, head)
				pops++
			}
			if id%256 == 0 {
				limit = max(limit, s.searchSteps())
			}
		}
	})
	// What earlier patterns left in the range is passed once.
	if visited > 3*limit*pops+4*s.writes {
		broken("tombstones are paid for once", "each of %d pops visited %d entries, and the limit is %d", pops, visited/pops, 3*limit)
	}
}

func (s *store) expectFirst(reader lsm.Reader, r lsm.Range, id int) {
	it := reader.Iter(r)
	if !it.First() || !bytes.Equal(it.Key(), s.keyOf(id)) {
		broken("a scan is right", "the head of the queue is not key %d: %v", id, it.Err())
	}
	s.must(it.Close())
}

func (s *store) pop(queue lsm.Range, head int) {
	s.expectFirst(s.db, queue, head)
	s.delete(head)
}

func (s *store) popInTransaction(queue lsm.Range, head int) {
	s.deleteInTransaction(head, func(txn *lsm.Txn) error {
		s.expectFirst(txn, queue, head)
		return txn.Delete(s.keyOf(head))
	})
}

func (s *store) popAndPeekInTransaction(queue lsm.Range, head int) {
	s.deleteInTransaction(head, func(txn *lsm.Txn) error {
		err := txn.Delete(s.keyOf(head))
		s.expectFirst(txn, queue, head+1)
		return err
	})
}

func (s *store) deleteInTransaction(id int, fn func(*lsm.Txn) error) {
	s.write(s.shape.keyBytes(id), func() error { return s.db.Update(fn) })
	s.model.set(id, absent)
}

// churn leaves a few keys among many tombstones, which a snapshot may be older than.
func (s *store) churn() {
	s.deleteRange(0, s.shape.keys)
	for range min(100, s.shape.keys/8) {
		s.put(s.rng.IntN(s.shape.keys))
	}
	if s.rng.IntN(2) == 0 {
		_, closeSnapshot := s.snapshot()
		defer closeSnapshot()
	}
	for range s.shape.keys {
		if id := s.rng.IntN(s.shape.keys); !s.model.has(id) {
			s.put(id)
			s.delete(id)
		}
	}
	s.checkReads(s.db)
	s.checkRest()
}

// oldSnapshot reads a snapshot and a transaction after the whole store has changed.
func (s *store) oldSnapshot() {
	if s.rng.IntN(2) == 0 {
		s.deleteRange(0, s.shape.keys)
	}
	id := s.rng.IntN(s.shape.keys)
	s.put(id)
	snapshot, closeSnapshot := s.snapshot()
	// The transaction remembers each of the few hundred keys and ranges that it reads.
	defer s.memory.allow(2000 * byteSize(s.shape.longestKey()))()
	txn := s.db.Begin()
	s.must(txn.Delete([]byte{}))
	s.fill()
	for _, reader := range []lsm.Reader{snapshot, txn} {
		s.checkFirstScan(reader, id)
		s.checkReads(reader)
	}
	s.must(txn.Rollback())
	if s.rng.IntN(2) == 0 {
		s.checkRest()
		s.checkReads(snapshot)
	}
	closeSnapshot()
}

// manySnapshots overwrites some keys under each of many snapshots, and then closes
// all but one.
func (s *store) manySnapshots() {
	snapshots := min(seeds.Pick(s.rng, 40, 1000), s.shape.keys)
	var closers []func()
	var first *lsm.Snapshot
	for range snapshots {
		s.putScattered(0, s.shape.keys/snapshots)
		snapshot, closeSnapshot := s.snapshot()
		closers = append(closers, closeSnapshot)
		if first == nil {
			first = snapshot
		}
	}
	s.checkRest()
	s.checkReads(s.db)
	s.checkReads(first)
	kept := seeds.Pick(s.rng, 0, snapshots/2, snapshots-1)
	for i, closeSnapshot := range closers {
		if i != kept {
			closeSnapshot()
		}
	}
	seeds.Pick(s.rng, s.checkRest, s.checkSpaceUnderATrickle)()
	closers[kept]()
}

// loaderBytes is what an open loader may hold on top of the budget.
func (s *store) loaderBytes() byteSize { return s.machine.budget/2 + 2*maxValueBytes }

func (s *store) smallLoads() {
	s.fillIfSparse()
	s.checkRest()
	defer s.memory.allow(s.loaderBytes())()
	_, storeBytes, _ := s.disk.usage()
	written, given := s.disk.written.Load(), s.userBytes
	const loads = 60
	keys := min(max(s.shape.keys/1000, 1), 100)
	var manifests byteSize
	for range loads {
		step := seeds.Pick(s.rng, 1, s.shape.keys/keys)
		from := s.rng.IntN(s.shape.keys - (keys-1)*step)
		l := aLoad{from: from, to: from + (keys-1)*step + 1, step: step, seed: s.rng.Uint64()}
		s.loaded(l, s.runLoad(l))
		// Each load writes a manifest, and so may the compaction that follows it.
		manifests += 2 * s.manifestBytes()
	}
	s.pass(0)
	rewritten, given := byteSize(s.disk.written.Load()-written), s.userBytes-given
	if rewritten > 2*storeBytes+10*given+manifests+spareBytes {
		broken("the disk is written in proportion to the data", "loads of %v into %v wrote %v", given, storeBytes, rewritten)
	}
}

// manifestBytes returns about the size of the manifest, which has a record for each
// file, and two keys for each table.
func (s *store) manifestBytes() byteSize {
	const recordBytes = 200
	_, _, files := s.disk.usage()
	size := files * recordBytes
	for _, level := range s.db.Stats().Levels {
		size += level.Tables * 2 * s.shape.longestKey()
	}
	return byteSize(size)
}

// hugeLoad loads most keys between two that the store has, beside a writer.
func (s *store) hugeLoad() {
	last := s.shape.keys - 1
	s.put(0)
	s.put(last)
	if s.rng.IntN(2) == 0 {
		s.must(s.db.Compact(s.t.Context(), lsm.Range{}))
	}
	defer s.memory.allow(s.loaderBytes())()
	l := aLoad{from: 1, to: last, step: 1, seed: s.rng.Uint64()}
	done := make(chan error, 1)
	go func() { done <- s.runLoad(l) }()
	for i := 0; len(done) == 0 && i < s.shape.keys; i++ {
		s.put(seeds.Pick(s.rng, 0, last))
	}
	s.loaded(l, <-done)
	for range s.shape.keys / 4 {
		s.put(s.rng.IntN(s.shape.keys))
	}
}

// purge deletes most of the store at once.
func (s *store) purge() {
	s.fillIfSparse()
	if s.rng.IntN(2) == 0 {
		s.checkRest()
	}
	switch keys := s.shape.keys; s.rng.IntN(3) {
	case 0:
		s.deleteRange(0, keys)
	case 1:
		for from := 0; from+10 <= keys; from += 10 {
			s.deleteRange(from, from+9)
		}
	default:
		for id := range keys {
			if id%10 != 0 {
				s.delete(id)
			}
		}
	}
	s.checkSpaceUnderATrickle()
}

// expiry fills the store with keys that soon expire.
func (s *store) expiry() {
	const life = time.Minute
	at := time.Now().Add(life)
	for id := range s.shape.keys {
		key, value := s.keyOf(id), s.shape.drawValue(s.rng)
		s.write(len(key)+len(value), func() error { return s.db.PutExpiring(key, value, at) })
		s.model.set(id, absent)
	}
	s.pass(life)
	s.checkReads(s.db)
	seeds.Pick(s.rng, s.checkRest, s.checkSpaceUnderATrickle)()
}

func (s *store) burstThenSyncs() {
	s.putScattered(0, s.shape.keys/2)
	s.checkSyncs()
}

// shortOpens uses the store as a command would, for one write each time.
func (s *store) shortOpens() {
	inOrder := s.rng.IntN(2) == 0
	for i := range min(300, max(s.shape.keys, 30)) {
		s.close()
		s.open()
		if inOrder {
			s.put(i % s.shape.keys)
		} else {
			s.put(s.rng.IntN(s.shape.keys))
		}
	}
	if _, used, files := s.disk.usage(); files > 100+int(used/(64*kib)) {
		broken("space comes back", "a store of %v has %d files, of which %d hold values", used, files, s.db.Stats().ValueFiles)
	}
}

// stuckReader writes while a read waits for the disk. If that holds up the writer,
// the bubble reports a deadlock.
func (s *store) stuckReader() {
	s.fillIfSparse()
	s.close() // Then the cache is empty, and nothing is in a memtable.
	s.open()
	s.checkRest()
	trap := make(chan struct{})
	s.disk.trap.Store(&trap)
	key, scans := s.shape.appendKey(nil, s.rng.IntN(s.shape.keys)), s.rng.IntN(2) == 0
	var finished atomic.Bool
	go func() {
		defer finished.Store(true)
		if scans {
			it := s.db.Iter(lsm.Range{Start: key})
			it.First()
			s.must(it.Close())
		} else if _, err := s.db.Get(key); !errors.Is(err, lsm.ErrNotFound) {
			s.must(err)
		}
	}()
	s.pass(0)
	s.disk.trap.Store(nil)
	s.fill()
	close(trap)
	s.pass(0)
	require.True(s.t, finished.Load())
}

func (s *store) manyIterators() {
	s.fillIfSparse()
	s.pass(0)
	const iterators = 300
	// An iterator also holds its current key and value, in each run that it merges.
	each := 64*kib + 8*byteSize(s.runs()*s.shape.longestKey())
	defer s.memory.allow(iterators * each)()
	var open []*lsm.Iterator
	for range iterators {
		it := s.db.Iter(lsm.Range{Start: s.keyOf(s.rng.IntN(s.shape.keys))})
		for passed := byteSize(0); passed < 256*kib && it.Next(); {
			passed += byteSize(len(it.Key())) + 100
		}
		open = append(open, it)
		s.memory.check()
	}
	for _, it := range open {
		s.must(it.Close())
	}
}

func (s *store) largeBatches() {
	batchBytes := min(seeds.Pick(s.rng, mib, 8*mib, 35*mib), s.shape.fullBytes())
	// A batch that grows leaves its smaller copies to the garbage collector.
	defer s.memory.allow(5 * (batchBytes + maxValueBytes))()
	var batch lsm.Batch
	for range 3 {
		size := 0
		for byteSize(size) < batchBytes {
			id, value := s.rng.IntN(s.shape.keys), s.shape.drawValue(s.rng)
			batch.Put(s.keyOf(id), value)
			s.model.set(id, len(value))
			size += s.shape.keyBytes(id) + len(value) + entryOverheadBytes
		}
		s.write(size, func() error { return s.db.Write(&batch) })
		batch.Reset()
		for range min(s.shape.keys/8, 1000) {
			s.put(s.rng.IntN(s.shape.keys))
		}
	}
}

// neighbours reads several stores of many files, in a process with few descriptors.
func (s *store) neighbours() {
	const stores, budget, keys = 5, 4 * mib, 2500
	defer s.memory.allow(stores * budget * 5 / 4)()
	value := s.shape.noise[:4096]
	var open []*lsm.DB
	for i := range stores {
		db, err := lsm.Open(filepath.Join(s.dir, fmt.Sprint("neighbour", i)), &lsm.Options{MemoryBudget: int64(budget), Sync: lsm.SyncNever})
		s.must(err)
		open = append(open, db)
		for k := range keys {
			s.must(db.Put(fmt.Append(nil, k), value))
		}
	}
	for k := range keys {
		for _, db := range open {
			_, err := db.Get(fmt.Append(nil, k))
			s.must(err)
		}
	}
	s.checkReads(s.db)
	for _, db := range open {
		s.must(db.Close())
	}
}
