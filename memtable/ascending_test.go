package memtable

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
)

// ascendingEntries returns n entries in the order of their keys, which are even numbers.
func ascendingEntries(n int) []kv.Entry {
	entries := make([]kv.Entry, n)
	for i := range entries {
		entries[i] = entry(fmt.Sprintf("%06d", 2*i), uint64(i+1))
	}
	return entries
}

func backlogLen(table *Table) int { return len(table.backlogNodes(int(table.backlog.start.Load()))) }

func TestKeysInOrderAreNeitherIndexedNorSortedUntilGetsNeedIt(t *testing.T) {
	entries := ascendingEntries(2 * runNodes)
	table := newTable(t, rand.New(rand.NewPCG(1, 2)), Options{Reserve: loadOf(entries...)})
	for i := range entries {
		table.Add(&entries[i])
	}
	m := modelOf(entries)
	require.NoError(t, m.checkGet(table, []byte("beyond the backlog"), kv.MaxSeq))
	require.Equal(t, len(entries)-minAscending, backlogLen(table))
	require.Empty(t, table.order.Load().runs)

	for i := range len(entries) / backlogStep {
		require.NoError(t, m.checkGet(table, entries[len(entries)-1-i%2].Key, kv.MaxSeq))
	}
	require.Zero(t, backlogLen(table))
	m.requireHolds(t, table)
	require.Len(t, table.order.Load().runs, 1)
}

func TestGetsFindEveryKeyWhileTheBacklogGrowsEndsAndIsIndexed(t *testing.T) {
	seeds.Each(t, 12, func(t *testing.T, rng *rand.Rand) {
		entries := ascendingEntries(3000)
		inOrder := minAscending + rng.IntN(len(entries))
		for i := inOrder; i < len(entries); i++ { // Half of these are overwrites.
			entries[i].Key = fmt.Appendf(nil, "%06d", rng.IntN(2*i))
		}
		table := newTable(t, rng, Options{Reserve: loadOf(entries...)})
		m := modelOf(entries)
		var added atomic.Uint64
		var readers sync.WaitGroup
		errs := make([]error, 3)
		late := 1 + rng.Uint64N(uint64(len(entries)))
		for i := range errs {
			rng := rand.New(rand.NewPCG(rng.Uint64(), 0))
			readers.Go(func() {
				for seq := uint64(0); seq < uint64(len(m)) && errs[i] == nil; runtime.Gosched() {
					seq = added.Load()
					if seq >= late {
						newest, older := entries[seq-1].Key, entries[rng.Uint64N(seq)].Key
						errs[i] = errors.Join(m.checkGet(table, newest, seq), m.checkGet(table, older, seq))
					}
				}
			})
		}
		for i := range entries {
			table.Add(&entries[i])
			if added.Add(1)%17 == 0 {
				runtime.Gosched()
			}
		}
		readers.Wait()
		require.NoError(t, errors.Join(errs...))
		m.requireHolds(t, table)
	})
}
