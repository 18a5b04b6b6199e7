package memtable

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
)

// Entries are added between the moves of a cursor, so the skiplist grows under its feet.
func TestATableReadsLikeASortedSliceWhileItGrows(t *testing.T) {
	seeds.Each(t, 28, func(t *testing.T, rng *rand.Rand) {
		table, shapes := newTable(t, rng, Options{Bytes: 1 << 20}), keyShapes(rng)
		shape := shapes[rng.IntN(len(shapes))]
		var m model
		var c Cursor
		key := func() string {
			if len(m) > 0 && rng.IntN(4) == 0 {
				return string(m[rng.IntN(len(m))].Key)
			}
			return shape()
		}
		add := func() {
			e := entry(shape(), uint64(len(m)+1))
			if rng.IntN(6) == 0 {
				e.Key = []byte(key())
			}
			require.True(t, table.Fits(loadOf(e)))
			m.add(table, e)
		}
		m.requireHolds(t, table)
		for range 12 {
			seq := uint64(len(m))
			if rng.IntN(2) == 0 {
				seq = rng.Uint64N(seq + 1)
			}
			seen := m.at(seq)
			c.Reset(table, seq)
			require.NoError(t, seen.checkMoves(&c, rng, key, func() {}))
			require.NoError(t, seen.checkMoves(&c, rng, key, add))
			require.NoError(t, seen.checkWalk(&c, false))
			require.NoError(t, seen.checkWalk(&c, true))
			require.NoError(t, m.checkGet(table, []byte(key()), seq))
			if rng.IntN(4) == 0 {
				shape = shapes[rng.IntN(len(shapes))]
			}
		}
		m.requireHolds(t, table)
	})
}

// fill adds batches until not even one more entry fits.
func fill(t *testing.T, rng *rand.Rand, table *Table) (m model) {
	shapes := keyShapes(rng)
	key := shapes[rng.IntN(len(shapes))]
	for {
		batch := make([]kv.Entry, 1+rng.IntN(20))
		for i := range batch {
			batch[i] = entry(key(), uint64(len(m)+i+1))
		}
		for len(batch) > 0 && !table.Fits(loadOf(batch...)) {
			batch = batch[:len(batch)-1]
		}
		if len(batch) == 0 {
			break
		}
		before := table.Fill()
		for _, e := range batch {
			m.add(table, e)
		}
		require.GreaterOrEqual(t, table.Fill(), before)
	}
	require.InDelta(t, 0.97, table.Fill(), 0.0301, "a table is refused more only when nearly full")
	return m
}

func TestAFullTableIsIntactAndItsMemoryServesAgain(t *testing.T) {
	seeds.Each(t, 10, func(t *testing.T, rng *rand.Rand) {
		var old *Table
		for _, size := range []int64{32 << 10, 32 << 10, 32 << 10, 8 << 10, 8 << 10} {
			table := newTable(t, rng, Options{OffHeap: true, Bytes: size, Reuse: old})
			require.Equal(t, size, table.Bytes())
			if old != nil && old.Bytes() == size {
				require.Same(t, old.region, table.region)
			} else if old != nil {
				require.Nil(t, old.region.Bytes, "memory that is not taken over is freed")
			}
			model{}.requireHolds(t, table)
			fill(t, rng, table).requireHolds(t, table)
			old = table
		}
	})
}

// Keys and values of one byte more than a multiple of four waste the most.
func TestTheLargestLoadThatFitsDoesNotOverflow(t *testing.T) {
	seeds.Each(t, 10, func(t *testing.T, rng *rand.Rand) {
		table := newTable(t, rng, Options{Bytes: 32 << 10})
		batch := make([]kv.Entry, 100+rng.IntN(90))
		for i := range batch {
			batch[i] = entry(fmt.Sprintf("%05d", i*7919%1000), uint64(i+1))
			batch[i].Value, batch[i].Kind = []byte("v"), kv.Put
		}
		load := loadOf(batch...)
		room := int(int64(table.back-table.front) - load.arenaBytes())
		require.True(t, table.Fits(Load{Entries: load.Entries, Bytes: load.Bytes + int64(room)}))
		require.False(t, table.Fits(Load{Entries: load.Entries, Bytes: load.Bytes + int64(room) + 1}))

		batch[0].Value = []byte(strings.Repeat("v", 1+room))
		require.True(t, table.Fits(loadOf(batch...)))
		var m model
		for _, e := range batch {
			m.add(table, e)
		}
		unused := len(batch) * (milestoneBytes - nodeBytes)
		require.Equal(t, unused, table.back-table.front, "only the room for milestones is left")
		m.requireHolds(t, table)
	})
}

func TestATableIsEnlargedForItsReserve(t *testing.T) {
	seeds.Each(t, 6, func(t *testing.T, rng *rand.Rand) {
		batch := make([]kv.Entry, []int{1, 24, 25, 96, 97, 1536}[rng.IntN(6)])
		for i := range batch {
			batch[i] = entry(fmt.Sprint(i), kv.MaxSeq-uint64(i))
		}
		batch[0].Key = []byte(strings.Repeat("k", kv.MaxKeyBytes))
		table := newTable(t, rng, Options{Bytes: 1, Reserve: loadOf(batch...)})
		var m model
		for _, e := range batch {
			m.add(table, e)
		}
		m.requireHolds(t, table)
	})
}

func TestAReserveBeyondWhatRefsReachIsAnError(t *testing.T) {
	_, err := New(Options{Reserve: Load{Entries: 1, Bytes: unit * math.MaxUint32}})
	require.ErrorIs(t, err, errTooLarge)
}

func TestReadersSeeAllThatWasAddedBeforeTheyBegan(t *testing.T) {
	seeds.Each(t, 7, func(t *testing.T, rng *rand.Rand) {
		shapes := keyShapes(rng)
		shape, entries := shapes[rng.IntN(len(shapes))], make([]kv.Entry, 1500)
		for i := range entries {
			entries[i] = entry(shape(), uint64(i+1))
		}
		m := modelOf(entries)
		table := newTable(t, rng, Options{Bytes: 1 << 20, Reserve: loadOf(entries...), Ordered: rng.IntN(2) == 0})

		var added atomic.Uint64
		read := func(rng *rand.Rand) error {
			var c Cursor
			seq := added.Load()
			c.Reset(table, seq)
			for _, e := range entries[seq-min(seq, batchNodes) : min(int(seq)+2, len(entries))] {
				if err := m.checkGet(table, e.Key, seq); err != nil {
					return err
				}
			}
			seen, key := m.at(seq), func() string { return string(m[rng.IntN(len(m))].Key) }
			return errors.Join(seen.checkMoves(&c, rng, key, func() {}), seen.checkWalk(&c, rng.IntN(2) == 0))
		}
		var wg sync.WaitGroup
		errs := make([]error, 3)
		late := uint64(rng.IntN(2) * 600) // the first cursor then has many nodes to sort
		for i := range errs {
			own := rand.New(rand.NewPCG(rng.Uint64(), 0))
			wg.Go(func() {
				for last := false; !last && errs[i] == nil; runtime.Gosched() {
					last = added.Load() == uint64(len(entries))
					if added.Load() >= late {
						errs[i] = read(own)
					}
				}
			})
		}
		for i := range entries {
			table.Add(&entries[i])
			if added.Add(1)%17 == 0 {
				runtime.Gosched() // or the writer would be done before a reader began
			}
		}
		wg.Wait()
		require.NoError(t, errors.Join(errs...))
	})
}

func TestACursorMergesRunsOfAnyLengthsWithTheSkiplist(t *testing.T) {
	seeds.Each(t, 20, func(t *testing.T, rng *rand.Rand) {
		shapes := keyShapes(rng)
		shape, entries := shapes[rng.IntN(len(shapes))], make([]kv.Entry, 2000)
		for i := range entries {
			entries[i] = entry(shape(), uint64(i+1))
		}
		table := newTable(t, rng, Options{Bytes: 1 << 20, Reserve: loadOf(entries...)})
		var m model
		var c Cursor
		for _, e := range entries {
			if m.add(table, e); rng.IntN(400) == 0 {
				c.Reset(table, kv.AllVersions) // The next keys then go to a skiplist.
			}
		}
		m.requireHolds(t, table)
	})
}
