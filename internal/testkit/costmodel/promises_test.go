//go:build linux

package costmodel

import (
	"bytes"
	"errors"
	"slices"
	"testing/synctest"
	"time"

	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/lsm"
)

// pass lets time go by, and the background work that falls due finish.
func (s *store) pass(d time.Duration) {
	logs, others, _ := s.disk.usage()
	s.activity.allowed.Store(int64(30*(logs+others) + 64*mib))
	<-time.After(d)
	synctest.Wait()
	s.activity.allowed.Store(0)
}

// searchSteps returns the entries that one search of the store may visit. That is the
// promise's logarithm: a few dozen entries in each run, and in the memtables.
func (s *store) searchSteps() int {
	const memtableSteps, runSteps = 100, 200
	return memtableSteps + s.runs()*runSteps
}

// runs returns at least the number of sorted runs, and at most a few too many.
func (s *store) runs() int {
	const mostInLevel0 = 20
	levels := s.db.Stats().Levels
	runs := min(levels[0].Tables, mostInLevel0)
	for _, level := range levels[1:] {
		runs += min(level.Tables, 1)
	}
	return runs
}

func visitsOf(read func()) int {
	before := meter.Visits()
	read()
	return int(meter.Visits() - before)
}

// checkReads holds gets and short scans of reader to the first promise.
func (s *store) checkReads(reader lsm.Reader) {
	s.pass(0) // Compactions read too.
	s.checkGets(reader)
	for range 8 {
		from := s.rng.IntN(s.shape.keys)
		s.checkScan(reader, s.rangeOf(from, from+1), s.rng.IntN(2) == 0)
		s.checkScan(reader, lsm.Range{Start: s.shape.appendKey(nil, from)}, false)
		s.checkScan(reader, lsm.Range{End: s.shape.appendKey(nil, from)}, true)
	}
	s.checkScan(reader, lsm.Range{}, false)
	s.checkScan(reader, lsm.Range{}, true)
	s.memory.check()
}

func (s *store) checkGets(reader lsm.Reader) {
	const promise, warmUp, gets = "a read costs what it returns", 300, 100
	var value []byte
	var returned byteSize
	get := func(id int) {
		var err error
		value, err = reader.AppendValue(value[:0], s.keyOf(id))
		if !errors.Is(err, lsm.ErrNotFound) {
			s.must(err)
		}
		if reader == lsm.Reader(s.db) && (s.model.has(id) != (err == nil) || err == nil && len(value) != int(s.model.valueBytes[id])) {
			broken("a get is right", "key %d has %d bytes (%v), not %d", id, len(value), err, s.model.valueBytes[id])
		}
		returned += byteSize(len(value))
	}
	for range warmUp {
		_, err := reader.Has(s.keyOf(s.rng.IntN(s.shape.keys)))
		s.must(err)
	}
	limit, before := s.searchSteps(), s.disk.read.Load()
	for i := range gets {
		id := s.rng.IntN(s.shape.keys)
		if i < 4 {
			id = i % s.shape.keys // The hot keys are the first ones.
		}
		if visited := visitsOf(func() { get(id) }); visited > limit+500 {
			broken(promise, "a get visited %d entries", visited)
		}
	}
	// A search compares a few dozen keys, however long they are.
	eachGet := 128*kib + 32*byteSize(s.shape.longestKey())
	if read := byteSize(s.disk.read.Load() - before); read > 2*returned+gets*eachGet {
		broken(promise, "each get read %v, to return %v", read/gets, returned/gets)
	}
}

// checkScan takes a few keys from one end of r. The first scans may have tombstones to
// pay for, so it is the third that must be cheap.
func (s *store) checkScan(reader lsm.Reader, r lsm.Range, backward bool) {
	const keys = 3
	scan := func() {
		it := reader.Iter(r)
		step := it.Next
		if backward {
			step = it.Prev
		}
		for i := 0; i < keys && step(); i++ {
			it.Value()
		}
		s.must(it.Close())
	}
	scan()
	scan()
	s.pass(0)
	scan() // A compaction that the scans set off may have changed what there is to pass.
	if visited, limit := visitsOf(scan), (keys+1)*s.searchSteps(); visited > limit {
		broken("a read costs what it returns", "a scan of %d keys visited %d entries, and the limit is %d", keys, visited, limit)
	}
}

// checkFirstScan reads keys that a snapshot is known to have side by side, so there
// is nothing to pay for even once, whatever has been written since.
func (s *store) checkFirstScan(snapshot lsm.Reader, id int) {
	s.pass(0)
	limit := 2 * s.searchSteps()
	for _, r := range []lsm.Range{s.rangeOf(id, id+1), {Start: s.shape.appendKey(nil, id)}} {
		visited := visitsOf(func() {
			it := snapshot.Iter(r)
			if !it.First() || !bytes.Equal(it.Key(), s.keyOf(id)) {
				broken("a scan is right", "a snapshot has lost key %d: %v", id, it.Err())
			}
			s.must(it.Close())
		})
		if visited > limit {
			broken("writes after a snapshot add nothing to its reads", "a scan of one key visited %d entries, and the limit is %d", visited, limit)
		}
	}
}

// spareBytes is the "few MiB" of the promise of space.
const spareBytes = 6 * mib

// checkSpaceUnderATrickle keeps the store from being idle for 30 s.
func (s *store) checkSpaceUnderATrickle() {
	key := []byte{}
	for range 30 * 20 {
		s.write(0, func() error { return s.db.Put(key, nil) })
		s.write(0, func() error { return s.db.Delete(key) })
		s.pass(time.Second / 20)
	}
	_, used, _ := s.disk.usage()
	if visible := s.model.visibleBytes(); used > 2*visible+spareBytes {
		broken("space comes back at any write rate", "%v is in use for %v of data", used, visible)
	}
}

// checkRest leaves the store alone.
func (s *store) checkRest() {
	s.pass(30 * time.Second)
	s.fixedWork++
	_, used, files := s.disk.usage()
	if visible := s.model.visibleBytes(); used > visible*13/10+spareBytes {
		broken("space comes back", "an idle store has %v in use for %v of data", used, visible)
	}
	if files > 100+int(used/(64*kib)) {
		broken("space comes back", "an idle store of %v has %d files", used, files)
	}
	before := s.disk.changes.Load()
	s.pass(10 * time.Minute)
	if stats := s.db.Stats(); stats.Busy || stats.Degraded != nil || s.disk.changes.Load() != before {
		broken("background work ends", "an idle store made %d changes; busy: %t; degraded: %v", s.disk.changes.Load()-before, stats.Busy, stats.Degraded)
	}
	s.memory.check()
}

// checkDiskIsAlmostFull judges a refusal to write so many bytes.
func (s *store) checkDiskIsAlmostFull(refusal error, size byteSize) {
	logs, others, _ := s.disk.usage()
	if used := logs + others; used+2*size < s.machine.diskBytes*3/4 {
		broken("a write is refused only when the disk is almost full", "%v of %v is in use: %v", used, s.machine.diskBytes, refusal)
	}
}

// checkBytesWritten judges all that the store has written so far.
func (s *store) checkBytesWritten() {
	// Each level may rewrite an entry a few times, and its log frame has a header.
	const amplification, frameBytes = 25, 32
	limit := amplification*(s.userBytes+frameBytes*byteSize(s.writes)) + byteSize(s.fixedWork)*mib
	if written := byteSize(s.disk.written.Load()); written > limit {
		broken("the disk is written in proportion to the data", "%v for %v of data", written, s.userBytes)
	}
}

// checkSyncs asks the kernel what a sync writes, since a mapping hides that from
// the disk's own counts.
func (s *store) checkSyncs() {
	s.disk.reallySyncs.Store(true)
	defer s.disk.reallySyncs.Store(false)
	io := openProcFile("io")
	defer func() { s.must(io.file.Close()) }()
	var excesses []byteSize
	for range 21 {
		s.pass(0)
		id, before := s.rng.IntN(s.shape.keys), io.figure("write_bytes:")
		s.put(id)
		s.must(s.db.Sync())
		excesses = append(excesses, byteSize(io.figure("write_bytes:")-before)-2*s.model.entryBytes(id))
	}
	// The median leaves out the syncs that came with a flush, or with a new log.
	slices.Sort(excesses)
	if excess := excesses[len(excesses)/2]; excess > 128*kib {
		broken("a sync writes the new bytes and a few pages", "it wrote %v more", excess)
	}
}
