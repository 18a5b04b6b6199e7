package memtable

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
)

// manyEntries returns enough entries for several runs, with keys of one or two shapes.
func manyEntries(rng *rand.Rand) []kv.Entry {
	shapes := append(keyShapes(rng),
		func() string { return "shared/" + string(binary.BigEndian.AppendUint64(nil, rng.Uint64())) },
		func() string { return fmt.Sprintf("\xff\xff\xff\xff\xff\xff\xff\xff%d", rng.IntN(1e6)) },
		func() string { return fmt.Sprintf("%d/a long middle/%d", rng.IntN(3), rng.IntN(1e6)) },
	)
	shape := shapes[len(shapes)-1-rng.IntN(3)]
	other := shapes[rng.IntN(len(shapes))]
	entries := make([]kv.Entry, 3*runNodes+rng.IntN(runNodes))
	for i := range entries {
		if rng.IntN(runNodes) == 0 {
			shape, other = other, shape
		}
		entries[i] = entry(shape(), uint64(i+1))
	}
	return entries
}

// scatteredTable returns a table of n keys in no order, each made by its own Seq.
func scatteredTable(t *testing.T, n, keyBytes int) *Table {
	table, err := New(Options{Reserve: Load{Entries: n, Bytes: int64(n * keyBytes)}})
	require.NoError(t, err)
	key := make([]byte, keyBytes)
	for seq := uint64(1); seq <= uint64(n); seq++ {
		binary.BigEndian.PutUint64(key[keyBytes-8:], seq*0x9e3779b97f4a7c15)
		table.Add(&kv.Entry{Key: key, Seq: seq, Kind: kv.Put})
	}
	return table
}

func TestATableReadsTheSameBeforeDuringAndAfterJoins(t *testing.T) {
	seeds.Each(t, 5, func(t *testing.T, rng *rand.Rand) {
		entries := manyEntries(rng)
		table := newTable(t, rng, Options{Reserve: loadOf(entries...)})
		for i := range entries {
			table.Add(&entries[i])
			if rng.IntN(runNodes) == 0 {
				new(Cursor).Reset(table, kv.MaxSeq) // The next keys then go to a skiplist.
			}
		}
		m := modelOf(entries)
		key := func() string {
			key := m[rng.IntN(len(m))].Key
			return string(key[:max(len(key)-rng.IntN(3), 0)])
		}
		m.requireHolds(t, table)
		var c Cursor
		for _, seq := range []uint64{rng.Uint64N(uint64(len(m))), kv.MaxSeq} {
			seen := m.at(seq)
			c.Reset(table, seq)
			for range 40 {
				require.NoError(t, seen.checkMoves(&c, rng, key, func() {}))
			}
			require.NoError(t, seen.checkWalk(&c, true))
		}
		m.requireHolds(t, table)
	})
}

func TestReadersThatSortAndJoinBesideTheWriterMissNothing(t *testing.T) {
	seeds.Each(t, 2, func(t *testing.T, rng *rand.Rand) {
		entries := manyEntries(rng)
		table := newTable(t, rng, Options{Reserve: loadOf(entries...)})
		m := modelOf(entries)
		var added atomic.Uint64
		var readers sync.WaitGroup
		errs := make([]error, 3)
		for i := range errs {
			rng := rand.New(rand.NewPCG(rng.Uint64(), 0))
			key := func() string { return string(m[rng.IntN(len(m))].Key) }
			readers.Go(func() {
				var c Cursor
				for seq := uint64(0); seq < uint64(len(m)) && errs[i] == nil; runtime.Gosched() {
					seq = added.Load()
					c.Reset(table, seq)
					seen := m.at(seq)
					for range 10 {
						errs[i] = errors.Join(errs[i], seen.checkMoves(&c, rng, key, func() {}))
					}
				}
			})
		}
		for i := range entries {
			table.Add(&entries[i])
			added.Add(1)
			if rng.IntN(500) == 0 {
				runtime.Gosched()
			}
		}
		readers.Wait()
		require.NoError(t, errors.Join(errs...))
		m.requireHolds(t, table)
	})
}

func TestTheFirstScanHasLittleToSort(t *testing.T) {
	for keyBytes, keys := range map[int]int{16: 30_000, 8 << 10: 1000} {
		table := scatteredTable(t, keys, keyBytes)
		unsorted := keys - table.order.Load().sorted
		require.Less(t, unsorted, runNodes)
		require.Less(t, (unsorted-batchNodes)*keyBytes, runBytes)

		var c Cursor
		c.Reset(table, kv.MaxSeq)
		require.NotNil(t, c.SeekGE(nil))
		if out := table.joiner.output; out != nil {
			require.LessOrEqual(t, (len(out.nodes)-2)*keyBytes, 2*joinStepBytes)
		}
	}
}

func TestSeeksJoinTheRunsInBoundedSteps(t *testing.T) {
	const keys = 8 * runNodes
	table := scatteredTable(t, keys, 16)
	var c Cursor
	c.Reset(table, kv.MaxSeq)
	require.Len(t, c.order.runs, 8)
	merged := 0
	for seeks := 0; len(c.order.runs) > 1; seeks++ {
		require.Less(t, seeks, 10_000)
		c.SeekGE(nil)
		if out := table.joiner.output; out != nil {
			require.LessOrEqual(t, len(out.nodes)-merged, joinStepBytes/cacheLineBytes)
			merged = len(out.nodes)
		}
	}
	require.Greater(t, merged, keys/2)
}

func TestScansBetweenSingleWritesLeaveFewRuns(t *testing.T) {
	table, err := New(Options{Bytes: 4 << 20})
	require.NoError(t, err)
	var c Cursor
	for seq := uint64(1); seq <= 20_000; seq++ {
		require.True(t, table.Fits(Load{Entries: 1, Bytes: 8}))
		key := binary.BigEndian.AppendUint64(nil, seq*0x9e3779b97f4a7c15)
		table.Add(&kv.Entry{Key: key, Seq: seq, Kind: kv.Put})
		c.Reset(table, seq)
		if e := c.SeekGE(key); e == nil || e.Seq != seq || len(c.order.runs) > 16 {
			t.Fatalf("at %d, found %v in %d runs", seq, e, len(c.order.runs))
		}
	}
}

func TestReadersThatNeverSeekDoNotPileUpRuns(t *testing.T) {
	entries := scatteredEntries(20_000)
	for _, read := range []func(*Table){
		func(table *Table) { table.Sample(nil, []byte{0}, kv.MaxSeq, func(*kv.Entry, float64) {}) },
		func(table *Table) { new(Cursor).Reset(table, kv.MaxSeq) },
	} {
		table := newTable(t, rand.New(rand.NewPCG(1, 2)), Options{Reserve: loadOf(entries...)})
		for i := range entries {
			table.Add(&entries[i])
			if i%40 == 0 {
				read(table)
			}
		}
		require.LessOrEqual(t, len(table.order.Load().runs), 2+len(entries)/listNodes)
	}
}

func TestAReaderAtAnOldSequenceNumberLeavesNewerKeysAlone(t *testing.T) {
	table := scatteredTable(t, 5*runNodes+100, 16)
	before := table.order.Load()
	var c Cursor
	c.Reset(table, runNodes/2)
	require.NotNil(t, c.SeekGE(nil))
	require.Len(t, c.merger.heads, 1)
	require.Same(t, before, table.order.Load())
}

func TestKeysMayBeAddedInAnyOrderOfSequenceNumbers(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	entries := make([]kv.Entry, 3*birthInterval)
	for i := range entries {
		entries[i] = entry(fmt.Sprint(i), uint64(len(entries)-i))
	}
	table := newTable(t, rng, Options{Reserve: loadOf(entries...)})
	for i := range entries {
		table.Add(&entries[i])
	}
	var c Cursor
	c.Reset(table, 10)
	require.NoError(t, modelOf(entries).at(10).checkWalk(&c, false))
}

func TestASampleIsInOrderAndAddsUpToItsRange(t *testing.T) {
	const keys = 5 * runNodes
	table := scatteredTable(t, keys, 8)
	for _, end := range []byte{0x41, 0x80, 0xff} {
		var sampled [][]byte
		var total float64
		table.Sample([]byte{0x40}, []byte{end}, kv.MaxSeq, func(e *kv.Entry, weight float64) {
			sampled = append(sampled, e.Key)
			total += weight
		})
		require.True(t, slices.IsSortedFunc(sampled, bytes.Compare))
		require.Less(t, len(sampled), 2000)
		require.InEpsilon(t, keys*float64(end-0x40)/256, total, 0.05)
	}
}
