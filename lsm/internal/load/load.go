// Package load sorts any number of pairs into one run of tables.
//
// Pairs fill one buffer while others are sorted and spilled as tables, and at the
// end the spills are merged. Large values reach their value files with the spill,
// and stay there. Pairs that come in order need no merge.
package load

import (
	"bytes"
	"cmp"
	"context"
	"runtime"
	"slices"
	"sync/atomic"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
)

// A Store is where a Sorter works.
type Store struct {
	Tables      *tablecache.Set
	MemoryBytes int64
	// Output prepares to write some bytes, for a load of the given size so far.
	Output func(bytes, loadBytes int64) (runwriter.Output, error)
	// Call runs work that must end before the store closes.
	Call func(context.Context, func(context.Context) error) error
	// Written counts the bytes of the files.
	Written *atomic.Int64
}

// A Sorter serves one goroutine. After an error it can only be closed.
type Sorter struct {
	Store
	filling *buffer
	spills  []*spill         // that may be running, oldest first
	held    []tablecache.Run // oldest first
	bytes   int64

	keys, keyBytes int64 // of all the pairs so far

	last      []byte // the last key, for as long as they come in order
	unordered bool
	scratch   bool // some spills cannot be the result
}

// A spill turns a buffer into tables.
type spill struct {
	*buffer
	done chan struct{}
	runs []tablecache.Run
	size int64
	err  error
}

// From longKeyBytes, keys take more of a sort's memory than its fixed buffers do.
const longKeyBytes = 4 << 10

func workers() int { return min(runtime.GOMAXPROCS(0), 4) }

func (s *Sorter) meanKeyBytes() int64 { return s.keyBytes / max(s.keys, 1) }

// bufferPlan returns the size of each buffer, and how many may be spilling while
// another fills. The first and last key of every spill stay in memory, so long keys
// take less memory in a few large buffers, even if those exceed MemoryBytes.
func (s *Sorter) bufferPlan() (size int64, spilling int) {
	const minKeysPerBuffer = 64
	size = min(s.MemoryBytes/int64(workers()+1), maxBytes)
	if forKeys := minKeysPerBuffer * s.meanKeyBytes(); forKeys > size && s.meanKeyBytes() >= longKeyBytes {
		return forKeys, int(max(s.MemoryBytes/forKeys-1, 0))
	}
	return size, workers()
}

// mergePlan returns how many runs are merged at once, and by how many workers.
func (s *Sorter) mergePlan() (runs, mergers int) {
	// A cursor holds a buffer to read ahead, and a block of unpacked keys.
	const readAheadBytes, keysPerCursor = 160 << 10, 32
	cursorBytes := readAheadBytes + keysPerCursor*s.meanKeyBytes()
	minRuns, mergers := int64(24), workers()
	if s.meanKeyBytes() >= longKeyBytes {
		minRuns = 6
		mergers = int(min(max(s.MemoryBytes/(24*cursorBytes), 1), int64(mergers)))
	}
	return int(min(max(s.MemoryBytes/int64(mergers)/cursorBytes, minRuns), 256)), mergers
}

// Add copies in a pair.
func (s *Sorter) Add(key, value []byte, expiry int64) error {
	s.keys++
	s.keyBytes += int64(len(key))
	if !s.unordered {
		s.unordered, s.last = bytes.Compare(key, s.last) < 0, append(s.last[:0], key...)
	}
	if s.filling != nil && s.filling.add(key, value, expiry) {
		return nil
	}
	if err := s.rotate(); err != nil || s.filling.add(key, value, expiry) {
		return err
	}
	e := kv.Entry{Key: key, Value: value, Seq: 1, Kind: kv.Put} // too large for any buffer
	if expiry != kv.Never {
		e.Kind, e.Value = kv.ExpiringPut, append(kv.AppendExpiry(nil, expiry), value...)
	}
	s.start(nil, int64(len(value)), func(out compaction.Sink) error { return out.Add(&e, true) })
	return s.waitAll()
}

// rotate starts to spill what has been added, and leaves an empty buffer.
func (s *Sorter) rotate() error {
	s.spillFilling()
	size, spilling := s.bufferPlan()
	for s.filling == nil && len(s.spills) > spilling {
		spent, err := s.waitOldest()
		if err != nil {
			spent.free()
			return err
		}
		// It serves again, unless the keys have become much longer since it was made.
		if spent != nil && len(s.spills) <= spilling && 2*int64(len(spent.region.Bytes)) > size {
			s.filling = spent
		} else {
			spent.free()
		}
	}
	if s.filling != nil {
		return nil
	}
	region, err := offheap.New(size &^ 15)
	if err != nil {
		return err
	}
	s.filling = &buffer{region: region}
	if len(s.spills) > 0 {
		offheap.Dense(region.Bytes)
	}
	return nil
}

func (s *Sorter) spillFilling() {
	if b := s.filling; b != nil && b.count > 0 {
		s.filling = nil
		s.start(b, int64(b.front), b.drain)
	}
}

func (s *Sorter) start(b *buffer, size int64, source func(compaction.Sink) error) {
	sp, loadBytes := &spill{buffer: b, done: make(chan struct{})}, s.bytes
	scratch := s.unordered && len(s.spills)+len(s.held) > 0 // a small load is its one spill
	s.spills, s.scratch = append(s.spills, sp), s.scratch || scratch
	go func() {
		defer close(sp.done)
		sp.err = s.Call(context.Background(), func(context.Context) error {
			out, err := s.Output(size, loadBytes)
			if err != nil {
				return err
			}
			if scratch {
				out.Scratch, out.Older = true, nil
			}
			written, err := out.Write(source)
			sp.runs, sp.size = s.Tables.Acquire(written.Run), written.Size
			return err
		})
	}()
}

// waitOldest ends the oldest spill, and returns its buffer, if it has one.
func (s *Sorter) waitOldest() (*buffer, error) {
	sp := s.spills[0]
	<-sp.done
	s.spills, s.held, s.bytes = s.spills[1:], append(s.held, sp.runs...), s.bytes+sp.size
	s.Written.Add(sp.size)
	return sp.buffer, sp.err
}

func (s *Sorter) waitAll() (err error) {
	for len(s.spills) > 0 {
		b, spillErr := s.waitOldest()
		b.free()
		err = cmp.Or(err, spillErr)
	}
	return err
}

// Finish returns all the pairs as one run, which is held until Close. Every
// entry has the sequence number 1.
func (s *Sorter) Finish(ctx context.Context) (run tablecache.Run, err error) {
	s.spillFilling()
	err = s.waitAll()
	for err == nil {
		var all []*manifest.Table
		for _, run := range s.held {
			all = append(all, run.Run...)
		}
		runs := manifest.Stack(all)
		if len(runs) <= 1 && !s.scratch {
			s.replace([]manifest.Run{slices.Concat(runs...)})
			return s.held[0], nil
		}
		err, s.scratch = s.pass(ctx, runs), false
	}
	return run, err
}

// replace holds runs, oldest first, in place of what was held.
func (s *Sorter) replace(runs []manifest.Run) {
	old := s.held
	s.held = s.Tables.Acquire(runs...)
	s.Tables.Release(old)
}

// pass merges runs, which are newest first, in groups that fit the memory.
func (s *Sorter) pass(ctx context.Context, runs []manifest.Run) error {
	groupRuns, _ := s.mergePlan()
	var merged []manifest.Run
	for group := range slices.Chunk(runs, groupRuns) {
		inputs := s.Tables.Acquire(group...)
		written, err := s.merge(ctx, inputs)
		s.Written.Add(written.Size)
		s.held, merged = append(s.held, s.Tables.Acquire(written.Run)...), append(merged, written.Run)
		if s.Tables.Release(inputs); err != nil {
			return err
		}
	}
	slices.Reverse(merged)
	s.replace(merged)
	return nil
}

func (s *Sorter) merge(ctx context.Context, runs []tablecache.Run) (runwriter.Written, error) {
	var size int64
	for _, run := range runs {
		size += run.Bytes()
	}
	out, err := s.Output(size, s.bytes)
	if err != nil {
		return runwriter.Written{}, err
	}
	_, mergers := s.mergePlan()
	return out.WriteMerges(out.Cuts(runs, nil, nil, mergers), func() compaction.Merge {
		input := new(merge.Cursor)
		input.Reset(tablecache.CursorsAt(runs, kv.MaxSeq), kv.MaxSeq) // so the newest spill of a key hides the others
		return compaction.Merge{Inputs: []kv.Cursor{input}, Progress: func(int, int64) error { return ctx.Err() }}
	})
}

// Close frees the memory, and deletes the tables unless the store holds them.
func (s *Sorter) Close() {
	_ = s.waitAll() // nothing is wanted of the spills
	s.filling.free()
	s.filling = nil
	s.replace(nil)
}
