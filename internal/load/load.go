// Package load sorts any number of pairs into one run of tables.
//
// Pairs fill one buffer while another is sorted and spilled as tables, and at the
// end the spills are merged. Large values reach their value files with the spill,
// and stay there. Pairs that come in order need no merge.
package load

import (
	"context"
	"runtime"
	"slices"
	"sync/atomic"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/merge"
	"github.com/varve/varve/internal/offheap"
	"github.com/varve/varve/internal/tables"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// A Store is where a Sorter works.
type Store struct {
	Tables      *tables.Set
	MemoryBytes int64
	// Output prepares to write some bytes, for a load of the given size so far.
	Output func(bytes, loadBytes int64) (tables.Output, error)
	// Call runs work that must end before the store closes.
	Call func(context.Context, func(context.Context) error) error
	// Written counts the bytes of the files.
	Written *atomic.Int64
}

// A Sorter serves one goroutine. After an error it can only be closed.
type Sorter struct {
	Store
	filling, other *buffer
	spilling       chan error // or nil

	// The spill's, while one is running:
	held  []tables.Run // oldest first
	bytes int64
}

// Add copies in a pair.
func (s *Sorter) Add(key, value []byte, expiry int64) error {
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
	if err := s.wait(); err != nil {
		return err
	}
	return s.spill(int64(len(value)), func(out compaction.Sink) error { return out.Add(&e, true) })
}

func (s *Sorter) wait() (err error) {
	if s.spilling != nil {
		err, s.spilling = <-s.spilling, nil
	}
	return err
}

// rotate starts to spill what has been added, and leaves an empty buffer.
func (s *Sorter) rotate() error {
	if err := s.wait(); err != nil {
		return err
	}
	if full := s.filling; full != nil && full.count > 0 {
		done := make(chan error, 1)
		s.filling, s.other, s.spilling = s.other, full, done
		go func() { done <- s.spillBuffer(full) }()
	}
	if s.filling != nil {
		return nil
	}
	region, err := offheap.New(min(s.MemoryBytes/2, maxBytes) &^ 7)
	if err == nil {
		if s.filling = (&buffer{region: region}); s.other != nil {
			offheap.Dense(region.Bytes)
		}
	}
	return err
}

func (s *Sorter) spillBuffer(b *buffer) error { return s.spill(int64(b.front), b.drain) }

func (s *Sorter) spill(bytes int64, source func(compaction.Sink) error) error {
	return s.Call(context.Background(), func(context.Context) error {
		out, err := s.Output(bytes, s.bytes)
		if err != nil {
			return err
		}
		written, err := out.Write(source)
		s.Written.Add(written.Size)
		s.held, s.bytes = append(s.held, s.Tables.Acquire(written.Run)...), s.bytes+written.Size
		return err
	})
}

// Finish returns all the pairs as one run, which is held until Close. Every
// entry has the sequence number 1.
func (s *Sorter) Finish(ctx context.Context) (run tables.Run, err error) {
	if err = s.wait(); err == nil && s.filling != nil && s.filling.count > 0 {
		err = s.spillBuffer(s.filling)
	}
	s.freeBuffers()
	for err == nil {
		var all []*manifest.Table
		for _, run := range s.held {
			all = append(all, run.Run...)
		}
		runs := manifest.Stack(all)
		if len(runs) <= 1 {
			s.replace([]manifest.Run{slices.Concat(runs...)})
			return s.held[0], nil
		}
		err = s.pass(ctx, runs)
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
	const cursorBytes = 160 << 10
	workers := min(runtime.GOMAXPROCS(0), 4)
	var merged []manifest.Run
	for group := range slices.Chunk(runs, int(min(max(s.MemoryBytes/int64(workers)/cursorBytes, 24), 256))) {
		inputs := s.Tables.Acquire(group...)
		written, err := s.merge(ctx, inputs, workers)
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

func (s *Sorter) merge(ctx context.Context, runs []tables.Run, workers int) (tables.Written, error) {
	var size int64
	for _, run := range runs {
		size += run.Bytes()
	}
	out, err := s.Output(size, s.bytes)
	if err != nil {
		return tables.Written{}, err
	}
	return out.WriteMerges(out.Cuts(runs, nil, nil, workers), func() compaction.Merge {
		input := new(merge.Cursor)
		input.Reset(tables.CursorsAt(runs, kv.MaxSeq), kv.MaxSeq) // so the newest spill of a key hides the others
		return compaction.Merge{Inputs: []kv.Cursor{input}, Progress: func(int, int64) error { return ctx.Err() }}
	})
}

func (s *Sorter) freeBuffers() {
	for _, b := range []*buffer{s.filling, s.other} {
		if b != nil {
			b.region.Free()
		}
	}
	s.filling, s.other = nil, nil
}

// Close frees the memory, and deletes the tables unless the store holds them.
func (s *Sorter) Close() {
	_ = s.wait() // nothing is wanted of the spill
	s.freeBuffers()
	s.replace(nil)
}
