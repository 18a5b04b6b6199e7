package memtable

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
)

// scatteredEntries returns n entries of distinct keys in no order.
func scatteredEntries(n int) []kv.Entry {
	entries := make([]kv.Entry, n)
	for i := range entries {
		seq := uint64(i + 1)
		entries[i] = entry(string(binary.BigEndian.AppendUint64(nil, seq*0x9e3779b97f4a7c15)), seq)
	}
	return entries
}

func TestTheSkiplistOrdersNewKeysForAsLongAsCursorsNeedThem(t *testing.T) {
	const scanned = 3*listNodes + 100
	entries := scatteredEntries(scanned + 2*listNodes)
	table := newTable(t, rand.New(rand.NewPCG(1, 2)), Options{Reserve: loadOf(entries...)})
	var c Cursor
	for i := range entries[:scanned] {
		table.Add(&entries[i])
		before := table.order.Load()
		c.Reset(table, entries[i].Seq)
		if i >= 10 {
			require.Same(t, before, c.order, "the cursor has nothing to sort")
			require.Equal(t, i+1, before.sorted+before.list.nodes)
		}
		require.True(t, same(&entries[i], c.SeekGE(entries[i].Key)))
	}
	var sampled float64
	table.Sample(nil, nil, kv.MaxSeq, func(_ *kv.Entry, weight float64) { sampled += weight })
	require.InDelta(t, scanned, sampled, 5)

	for i := scanned; i < len(entries); i++ {
		table.Add(&entries[i])
	}
	require.Nil(t, table.order.Load().list, "writes that nobody scans go back to runs")
	// The cursor may still hold a list that has since become a run.
	require.NoError(t, modelOf(entries).at(scanned).checkWalk(&c, false))
	modelOf(entries).requireHolds(t, table)
}

func TestASkiplistOfTheTallestTowersFillsEarlyAndDoesNotOverflow(t *testing.T) {
	table := scatteredTable(t, listNodes, 8)
	list := newSkiplist(table)
	for !list.isFull() {
		list.insert(table.nodes[list.nodes], 0)
	}
	require.Less(t, list.nodes, listNodes)
	require.Len(t, list.appendNodes(nil, nil, nil), list.nodes)
}

// The readers look for the newest keys, and so meet each list as it starts, grows and ends.
func TestReadersFindTheNewestKeysAsSkiplistsComeAndGo(t *testing.T) {
	seeds.Each(t, 4, func(t *testing.T, rng *rand.Rand) {
		entries := scatteredEntries(6 * listNodes)
		table := newTable(t, rng, Options{Reserve: loadOf(entries...), Ordered: rng.IntN(2) == 0})
		m := modelOf(entries)
		var added atomic.Uint64
		read := func(c *Cursor, seq uint64) error {
			c.Reset(table, seq)
			newest := &entries[seq-1]
			if !same(newest, c.SeekGE(newest.Key)) {
				return errors.New("a seek missed the newest key")
			}
			below := m.search(newest.Key) - 1
			for below >= 0 && m[below].Seq > seq {
				below--
			}
			if !same(m.entry(below), c.Prev()) || below >= 0 && !same(newest, c.Next()) {
				return errors.New("a step missed a neighbour")
			}
			return nil
		}
		var readers sync.WaitGroup
		errs := make([]error, 3)
		for i := range errs {
			readers.Go(func() {
				var c Cursor
				for seq := uint64(0); seq < uint64(len(m)) && errs[i] == nil; runtime.Gosched() {
					seq = added.Load()
					if seq > 0 {
						errs[i] = read(&c, seq)
					}
				}
			})
		}
		for i := range entries {
			table.Add(&entries[i])
			if added.Add(1)%7 == 0 {
				runtime.Gosched()
			}
		}
		readers.Wait()
		require.NoError(t, errors.Join(errs...))
		m.requireHolds(t, table)
	})
}
