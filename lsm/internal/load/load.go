// Package load is the external sort behind a bulk load. It turns any number of key-value
// pairs, in any order, into one run of tables for the store to ingest.
//
// Pairs fill one buffer while others are sorted and spilled as tables, and at the
// end the spills are merged. Large values reach their value files with the spill,
// and stay there. Pairs that come in order need no merge.
package load

import (
	"bytes"
	"cmp"
	"context"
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

// placeholderSeq is the sequence number of every entry that a Sorter writes. The store
// assigns the real one to whole tables as it ingests them.
const placeholderSeq = 1

// A Store is what a Sorter needs from the store that it writes tables for.
type Store struct {
	Tables      *tablecache.Set
	MemoryBytes int64
	// Output prepares to write about so many bytes, for a load that has written loadBytes.
	Output func(bytes, loadBytes int64) (runwriter.Output, error)
	// Call runs work that must end before the store closes.
	Call func(context.Context, func(context.Context) error) error
	// Written counts the bytes of all the files that the Sorter writes.
	Written *atomic.Int64
}

// A Sorter sorts the pairs of one load. It serves one goroutine, and must be closed.
// After an error it can only be closed.
//
// All its entries have the same sequence number, so only the order of the spills says
// which pair of a key is the newest. Every step keeps that order.
type Sorter struct {
	Store
	filling      *buffer
	spills       []*spill         // those not yet waited for, oldest first
	held         []tablecache.Run // the tables written so far, oldest first
	spilledBytes int64

	keys, keyBytes int64 // of all the pairs so far

	lastKey   []byte // kept for as long as the keys come in order
	unordered bool
	// hasScratch says that some spills are scratch tables, which are neither filtered nor
	// synced. Those must be merged even if they do not overlap.
	hasScratch bool
}

// A spill is a goroutine that writes a buffer as tables. The fields after done may be read
// once that is closed.
type spill struct {
	buffer *buffer // nil for a pair that fits no buffer
	done   chan struct{}
	runs   []tablecache.Run
	size   int64
	err    error
}

// Add copies in a pair, which expires at a time in Unix milliseconds or at kv.Never. Of
// pairs with the same key, the last wins.
func (s *Sorter) Add(key, value []byte, expiry int64) error {
	s.keys++
	s.keyBytes += int64(len(key))
	if !s.unordered {
		s.unordered = bytes.Compare(key, s.lastKey) < 0
		s.lastKey = append(s.lastKey[:0], key...)
	}
	if s.filling != nil && s.filling.add(key, value, expiry) {
		return nil
	}
	if err := s.rotate(); err != nil {
		return err
	}
	if s.filling.add(key, value, expiry) {
		return nil
	}

	// The pair is too large for any buffer, so it is a spill of its own. That reads the
	// caller's slices, and so must end before Add returns.
	e := kv.Entry{Key: key, Value: value, Seq: placeholderSeq, Kind: kv.Put}
	if expiry != kv.Never {
		e.Kind = kv.ExpiringPut
		e.Value = append(kv.AppendExpiry(nil, expiry), value...)
	}
	s.startSpill(nil, int64(len(value)), func(out compaction.Sink) error { return out.Add(&e, true) })
	return s.waitAll()
}

// rotate starts to spill what has been added, and leaves an empty buffer in s.filling. If
// all the memory is in use, it waits for the oldest spills.
func (s *Sorter) rotate() error {
	s.spillFilling()
	size, spilling := s.bufferPlan()
	for s.filling == nil && len(s.spills) > spilling {
		spent, err := s.waitOldest()
		if err != nil {
			spent.free()
			return err
		}
		// The buffer is used again, unless the keys have become much longer since it was made.
		if spent != nil && len(s.spills) <= spilling && 2*int64(len(spent.region.Bytes)) > size {
			s.filling = spent
		} else {
			spent.free()
		}
	}
	if s.filling != nil {
		return nil
	}
	const alignment = 16 // of the region's end, where the items lie
	region, err := offheap.New(size &^ (alignment - 1))
	if err != nil {
		return err
	}
	s.filling = &buffer{region: region}
	if len(s.spills) > 0 {
		// The load has filled one buffer, so it is likely to use all of this one too.
		offheap.Dense(region.Bytes)
	}
	return nil
}

// spillFilling starts to spill the buffer that is being filled, unless that is empty.
func (s *Sorter) spillFilling() {
	if b := s.filling; b != nil && b.count > 0 {
		s.filling = nil
		s.startSpill(b, int64(b.front), b.drain)
	}
}

// startSpill starts to write the entries of source, which take about size bytes.
func (s *Sorter) startSpill(b *buffer, size int64, source func(compaction.Sink) error) {
	// Once keys have come out of order, a merge will rewrite the spills, so they are cheap
	// scratch tables. The first is not, since it is the whole of a small load.
	scratch := s.unordered && len(s.spills)+len(s.held) > 0
	s.hasScratch = s.hasScratch || scratch
	loadBytes := s.spilledBytes
	sp := &spill{buffer: b, done: make(chan struct{})}
	s.spills = append(s.spills, sp)
	go func() {
		defer close(sp.done)
		sp.err = s.Call(context.Background(), func(context.Context) error {
			out, err := s.Output(size, loadBytes)
			if err != nil {
				return err
			}
			if scratch {
				out.Scratch = true
				out.Older = nil // Only the final tables need an estimate of what they hide.
			}
			written, err := out.Write(source)
			sp.runs = s.Tables.Acquire(written.Run)
			sp.size = written.Size
			return err
		})
	}()
}

// waitOldest waits for the oldest spill, takes over its tables, and returns its buffer,
// if it has one.
func (s *Sorter) waitOldest() (*buffer, error) {
	sp := s.spills[0]
	<-sp.done
	s.spills = s.spills[1:]
	s.held = append(s.held, sp.runs...)
	s.spilledBytes += sp.size
	s.Written.Add(sp.size)
	return sp.buffer, sp.err
}

// waitAll waits for every spill, even after one has failed, and returns the first error.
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
func (s *Sorter) Finish(ctx context.Context) (tablecache.Run, error) {
	s.spillFilling()
	if err := s.waitAll(); err != nil {
		return tablecache.Run{}, err
	}
	for {
		var all []*manifest.Table
		for _, run := range s.held {
			all = append(all, run.Run...)
		}
		// Spills that do not overlap stack into one run, so sorted input needs no merge.
		runs := manifest.Stack(all)
		if len(runs) <= 1 && !s.hasScratch {
			s.holdOnly([]manifest.Run{slices.Concat(runs...)})
			return s.held[0], nil
		}
		if err := s.mergePass(ctx, runs); err != nil {
			return tablecache.Run{}, err
		}
		s.hasScratch = false
	}
}

// holdOnly holds runs, oldest first, in place of what was held, and so deletes the other
// tables. It acquires before it releases, since old and new may share files.
func (s *Sorter) holdOnly(runs []manifest.Run) {
	old := s.held
	s.held = s.Tables.Acquire(runs...)
	s.Tables.Release(old)
}

// mergePass merges runs, which are newest first, in groups that fit the memory. It leaves
// one run for each group.
func (s *Sorter) mergePass(ctx context.Context, runs []manifest.Run) error {
	fanIn, _ := s.mergePlan()
	var merged []manifest.Run
	for group := range slices.Chunk(runs, fanIn) {
		inputs := s.Tables.Acquire(group...)
		written, err := s.merge(ctx, inputs)
		s.Written.Add(written.Size)
		// The output is held at once, so that Close deletes it if a later group fails.
		s.held = append(s.held, s.Tables.Acquire(written.Run)...)
		s.Tables.Release(inputs)
		if err != nil {
			return err
		}
		merged = append(merged, written.Run)
	}
	slices.Reverse(merged)
	s.holdOnly(merged)
	return nil
}

// merge writes runs, which are newest first, as one. Its workers each take a range of keys.
func (s *Sorter) merge(ctx context.Context, runs []tablecache.Run) (runwriter.Written, error) {
	var size int64
	for _, run := range runs {
		size += run.Bytes()
	}
	out, err := s.Output(size, s.spilledBytes)
	if err != nil {
		return runwriter.Written{}, err
	}
	_, mergers := s.mergePlan()
	return out.WriteMerges(out.Cuts(runs, nil, nil, mergers), func() compaction.Merge {
		// Sequence numbers cannot order the versions of a key here. A merging cursor takes
		// each key from the first run that has it, which is the newest.
		input := new(merge.Cursor)
		input.Reset(tablecache.CursorsAt(runs, kv.MaxSeq), kv.MaxSeq)
		return compaction.Merge{Inputs: []kv.Cursor{input}, Progress: func(int, int64) error { return ctx.Err() }}
	})
}

// Close frees the memory, and deletes the tables unless the store holds them.
func (s *Sorter) Close() {
	_ = s.waitAll() // Nothing is wanted of the spills.
	s.filling.free()
	s.filling = nil
	s.holdOnly(nil)
}
