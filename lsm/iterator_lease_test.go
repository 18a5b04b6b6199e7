package lsm_test

import (
	"bytes"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

// pinMemtables returns open iterators, each of which holds a flushed memtable.
func pinMemtables(t *testing.T, db *lsm.DB, n int) (open []*lsm.Iterator) {
	for i := range n {
		require.NoError(t, db.Put(key(i), value(i, 500)))
		it := db.Iter(lsm.Range{Start: key(i)})
		require.True(t, it.First())
		open = append(open, it)
		flush(t, db)
	}
	return open
}

func TestStatsCountTheMemtablesThatIteratorsHoldAndCloseFreesThem(t *testing.T) {
	const iterators, memtableBytes = 10, 3 << 20
	db := open(t, "", lsm.Options{InMemory: true, MemoryBudget: 16 << 20})
	held := pinMemtables(t, db, iterators)
	require.Greater(t, db.Stats().MemtableBytes, int64(iterators*memtableBytes))

	require.NoError(t, db.Close())
	require.Zero(t, db.Stats().MemtableBytes)
	for i, it := range held {
		require.Equal(t, key(i), it.Key())
		require.Nil(t, it.Value())
		require.False(t, it.Next())
		require.ErrorIs(t, it.Close(), lsm.ErrClosed)
	}
}

func TestAForgottenIteratorIsFreedWithAWarning(t *testing.T) {
	const iterators = 10
	var log logbook
	db := open(t, "", lsm.Options{InMemory: true, MemoryBudget: 16 << 20, Logger: log.logger()})
	kept := pinMemtables(t, db, iterators)[0]
	require.Eventually(t, func() bool {
		runtime.GC()
		s := db.Stats()
		return s.Iterators == 1 && s.MemtableBytes < 4<<20 && strings.Count(log.String(), "never closed") == iterators-1
	}, time.Minute, time.Millisecond)
	require.Equal(t, value(0, 500), kept.Value())
	require.NoError(t, kept.Close())
}

func TestAScanOfAMemtableThatCloseOvertakesGivesRightValuesOrErrClosed(t *testing.T) {
	const keys = 300
	for round := range effort(40) {
		db := inMemory(t)
		valueBytes := []int{10, 500}[round%2]
		fill(t, db, 0, keys, valueBytes)
		var started, done sync.WaitGroup
		for range 4 {
			it := db.Iter(lsm.Range{})
			started.Add(1)
			done.Go(func() {
				started.Done()
				for it.Err() == nil {
					i := 0
					for k, v := range it.All() {
						if !bytes.Equal(k, key(i)) || !bytes.Equal(v, value(i, valueBytes)) {
							t.Errorf("entry %d is wrong: %q", i, k)
						}
						i++
					}
				}
				assert.ErrorIs(t, it.Close(), lsm.ErrClosed)
			})
		}
		started.Wait()
		require.NoError(t, db.Close())
		done.Wait()
	}
}
