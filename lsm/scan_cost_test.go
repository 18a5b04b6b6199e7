package lsm_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/lsm"
)

// The tests in this file count the entries that reads look at in the whole process,
// so none of them may be parallel.

// entriesVisited returns how many entries read looks at.
func entriesVisited(read func()) int {
	before := meter.Visits()
	read()
	return int(meter.Visits() - before)
}

// fewBlocks is what a read may visit beyond what it returns. A table's entries are
// decoded a few dozen at a time.
const fewBlocks = 800

// eachPlace runs test with the writes left in the memtable, flushed, and compacted.
func eachPlace(t *testing.T, test func(t *testing.T, db *lsm.DB, settle func())) {
	for name, settle := range map[string]func(testing.TB, *lsm.DB){
		"memtable": func(testing.TB, *lsm.DB) {}, "flushed": flush, "compacted": compact,
	} {
		t.Run(name, func(t *testing.T) {
			db := open(t, "", lsm.Options{InMemory: true, MemoryBudget: 64 << 20})
			test(t, db, func() { settle(t, db) })
		})
	}
}

func manyWrites() int {
	if testing.Short() {
		return 10_000
	}
	return 50_000
}

// take returns the number of keys, up to limit, that it finds from one end of r.
func take(t testing.TB, reader lsm.Reader, r lsm.Range, limit int, backward bool) (n int) {
	it := reader.Iter(r)
	step := it.Next
	if backward {
		step = it.Prev
	}
	for n < limit && step() {
		n++
	}
	require.NoError(t, it.Close())
	return n
}

func TestWritesAfterASnapshotAddNothingToItsShortScans(t *testing.T) {
	eachPlace(t, func(t *testing.T, db *lsm.DB, settle func()) {
		n := manyWrites()
		fill(t, db, n, n+100, 10)
		snapshot, txn := db.Snapshot(), db.Begin()
		require.NoError(t, txn.Put([]byte("zzz"), nil))
		fill(t, db, 0, 2*n, 10) // before, over and after what they see
		settle()
		for _, reader := range []lsm.Reader{snapshot, txn} {
			require.Less(t, entriesVisited(func() {
				require.Equal(t, 1, take(t, reader, lsm.Prefix(key(n+99)), 10, false))
				require.Equal(t, 1, take(t, reader, lsm.Prefix(key(n)), 10, true))
				require.Equal(t, 50, take(t, reader, lsm.Range{Start: key(n + 50)}, 50, false))
				require.Equal(t, 50, take(t, reader, lsm.Range{End: key(n + 50)}, 50, true))
			}), 2*fewBlocks)
		}
	})
}

func TestASnapshotPassesTheLaterKeysAmongItsOwnOnlyOnce(t *testing.T) {
	eachPlace(t, func(t *testing.T, db *lsm.DB, settle func()) {
		const visible = 4
		n := manyWrites()
		for i := range visible {
			require.NoError(t, db.Put(key(i*n/visible), nil))
		}
		snapshot := db.Snapshot()
		fill(t, db, 0, 2*n, 10)
		settle()
		require.Len(t, contents(t, snapshot), visible)
		for _, backward := range []bool{false, true} {
			require.Less(t, entriesVisited(func() {
				require.Equal(t, visible, take(t, snapshot, lsm.Range{}, n, backward))
			}), 2*fewBlocks)
		}
	})
}

func TestAScanPassesByTablesAndMemtablesThatAreNewerThanItsSnapshot(t *testing.T) {
	db := open(t, "", lsm.Options{InMemory: true, MemoryBudget: 64 << 20})
	defer db.HoldCompactions()()
	fill(t, db, 500, 510, 10)
	flush(t, db)
	snapshot := db.Snapshot()
	fill(t, db, 0, 5000, 10)
	flush(t, db)
	fill(t, db, 0, 5000, 10)
	require.Equal(t, 10, entriesVisited(func() { require.Len(t, contents(t, snapshot), 10) }))
}

func TestOverwritesOfAHotKeyAddOnlyALogarithmToASnapshotsGet(t *testing.T) {
	db := open(t, "", lsm.Options{InMemory: true})
	var snapshots []*lsm.Snapshot
	n := manyWrites()
	for i := range 4 * n {
		if err := db.Put([]byte("hot"), key(i)); err != nil {
			require.NoError(t, err)
		}
		if i%997 == 0 {
			snapshots = append(snapshots, db.Snapshot())
		}
	}
	for i, snapshot := range snapshots {
		require.Less(t, entriesVisited(func() { requireValue(t, snapshot, "hot", string(key(997*i))) }), 1000)
	}
}

func TestTheVersionsThatManySnapshotsKeepAddOnlyALogarithmToAScan(t *testing.T) {
	const versions = 3000
	db := open(t, "", lsm.Options{InMemory: true, MemoryBudget: 64 << 20})
	require.NoError(t, errors.Join(db.Put([]byte("a"), nil), db.Put([]byte("z"), nil)))
	var snapshots []*lsm.Snapshot
	for i := range versions {
		require.NoError(t, db.Put([]byte("hot"), value(i, 900)))
		snapshots = append(snapshots, db.Snapshot())
	}
	compact(t, db)
	for i := 0; i < versions; i += 111 {
		want := state{{"a", ""}, {"hot", string(value(i, 900))}, {"z", ""}}
		require.Less(t, entriesVisited(func() { requireContents(t, want, snapshots[i]) }), versions/4)
		require.Less(t, entriesVisited(func() { require.Equal(t, 3, take(t, snapshots[i], lsm.Range{}, 9, true)) }), versions/4)
	}
}

func TestTinyVersionsWithinOneBlockAreNotUnpacked(t *testing.T) {
	const keys, versions = 20, 600
	db := open(t, "", lsm.Options{InMemory: true, MemoryBudget: 64 << 20})
	var snapshots []*lsm.Snapshot
	for version := range versions {
		for i := range keys {
			require.NoError(t, db.Put(key(i), []byte{byte(version)}))
		}
		snapshots = append(snapshots, db.Snapshot())
	}
	compact(t, db)
	for version := 0; version < versions; version += 37 {
		var want state
		for i := range keys {
			want = append(want, pair{string(key(i)), string([]byte{byte(version)})})
		}
		snapshot := snapshots[version]
		require.Less(t, entriesVisited(func() { requireContents(t, want, snapshot) }), keys*versions*2/3)
		require.Less(t, entriesVisited(func() { require.Equal(t, keys, take(t, snapshot, lsm.Range{}, keys+1, true)) }), keys*versions*2/3)
	}
}

func TestAQueueStaysCheapWhenEachTransactionWritesBeforeItLooks(t *testing.T) {
	db := open(t, "", lsm.Options{InMemory: true})
	const pops = 4000
	fill(t, db, 0, pops+1, 10)
	visited := entriesVisited(func() {
		for i := range pops {
			require.NoError(t, db.Update(func(txn *lsm.Txn) error {
				require.NoError(t, txn.Delete(key(i)))
				it := txn.Iter(lsm.Range{})
				require.True(t, it.First())
				require.Equal(t, key(i+1), it.Key())
				return it.Close()
			}))
		}
	})
	require.Less(t, visited/pops, 30)
}

func TestATransactionDoesNotWalkItsOwnEarlierPops(t *testing.T) {
	const pops = 4000
	for _, backward := range []bool{false, true} {
		db := open(t, "", lsm.Options{InMemory: true})
		fill(t, db, 0, pops/2, 10)
		txn := db.Begin()
		for i := pops / 2; i < pops; i++ {
			require.NoError(t, txn.Put(key(i), nil))
		}
		popOne := func() []byte {
			it := txn.Iter(lsm.Range{})
			defer func() { require.NoError(t, it.Close()) }()
			if backward && !it.Last() || !backward && !it.First() {
				return nil
			}
			require.NoError(t, txn.Delete(it.Key()))
			return append([]byte(nil), it.Key()...)
		}
		visited := entriesVisited(func() {
			for range pops {
				require.NotNil(t, popOne())
			}
		})
		require.Less(t, visited/pops, 40)
		require.NoError(t, txn.Put(key(77), nil))
		require.Equal(t, key(77), popOne())
		require.Nil(t, popOne())
		require.Len(t, contents(t, db), pops/2, "the store has not lost what only the transaction deleted")
	}
}

func TestAQueueOfLongKeysStaysCheapBesideAWriterThatIsAlwaysAhead(t *testing.T) {
	db := open(t, "", lsm.Options{InMemory: true})
	const pops = 2000
	item := func(i int) []byte { return fmt.Appendf(make([]byte, 3000), "%06d", i) }
	visited := entriesVisited(func() {
		for i := range pops {
			require.NoError(t, db.Put(item(i), nil))
			it := db.Iter(lsm.Range{})
			require.NoError(t, db.Put([]byte("other"), nil))
			require.True(t, it.First())
			require.Equal(t, item(i), it.Key())
			require.NoError(t, errors.Join(db.Delete(it.Key()), it.Close()))
		}
	})
	require.Less(t, visited/pops, 30)
}

// churnAmong leaves live keys scattered among many tombstones.
func churnAmong(t testing.TB, db *lsm.DB, live, pairs int, settle func()) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range live {
		require.NoError(t, db.Put(fmt.Appendf(nil, "%016x", rng.Uint64()), nil))
	}
	settle()
	for range pairs {
		k := fmt.Appendf(nil, "%016x", rng.Uint64())
		if err := errors.Join(db.Put(k, nil), db.Delete(k)); err != nil {
			require.NoError(t, err)
		}
	}
}

func TestListingAFewKeysAmongManyTombstonesSoonCostsWhatItDidAtFirst(t *testing.T) {
	for _, pairs := range []int{2000, manyWrites()} {
		for name, settle := range map[string]func(testing.TB, *lsm.DB){"memtable": func(testing.TB, *lsm.DB) {}, "table": flush} {
			synctest.Test(t, func(t *testing.T) { // where no time passes, so the store is never idle
				db := open(t, "", lsm.Options{InMemory: true})
				churnAmong(t, db, 100, pairs, func() { settle(t, db) })
				for range 40 {
					require.Len(t, contents(t, db), 100)
					synctest.Wait()
				}
				require.Equal(t, 100, entriesVisited(func() { contents(t, db) }), "%d pairs, live keys in a %s", pairs, name)
			})
		}
	}
}

func TestTombstonesThatASnapshotKeepsAreJumpedAndStartNoEndlessCompaction(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := open(t, "", lsm.Options{InMemory: true})
		db.Snapshot()
		churnAmong(t, db, 100, manyWrites(), func() {})
		contents(t, db)
		for range 100 {
			require.Less(t, entriesVisited(func() { require.Len(t, contents(t, db), 100) }), 1000)
			synctest.Wait()
		}
		require.Zero(t, db.Stats().Flushes)
	})
}

func TestNoWriteWalksTheTombstonesThatAScanHasFound(t *testing.T) {
	db := open(t, "", lsm.Options{InMemory: true})
	db.Snapshot() // keeps the tombstones
	n := manyWrites()
	deleteKeys(t, db, n)
	it := db.Iter(lsm.Range{})
	require.NoError(t, db.Put([]byte("zzz"), nil))
	require.Less(t, entriesVisited(func() {
		require.False(t, it.First())
		require.NoError(t, errors.Join(it.Close(), db.Put([]byte("zzz"), nil)))
	}), n+10)
}

func TestATransactionsCheckNeverReadsTheDiskUnderTheWritersLock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var pauser lsm.Pauser
		db := opener(pauser.Open).must(t, "", lsm.Options{InMemory: true, MemoryBudget: 64 << 20})
		txn := db.Begin()
		require.Zero(t, take(t, txn, lsm.Range{Start: key(1000), End: key(1001)}, 1, false))
		require.NoError(t, txn.Put([]byte("result"), nil))
		// Whenever the check reads a table, another is written, which it must read too.
		writeTable := func() {
			var b lsm.Batch
			for i := range 20_000 {
				b.Put(key(2*i+1), nil)
			}
			require.NoError(t, db.Write(&b))
			flush(t, db)
		}
		release := db.HoldCompactions()
		defer release()
		writeTable()
		rounds := 0
		pauser.Each("searchStore", lsm.AfterViewLoad, func() {
			require.False(t, db.WriterIsLocked())
			if rounds < 3 {
				rounds++
				writeTable()
			}
		})
		require.NoError(t, txn.Commit())
		require.Equal(t, 3, rounds)
	})
}
