package lsm_test

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// A meteredFS knows the most that the files other than logs have taken.
type meteredFS struct {
	vfs.FS
	written, peak atomic.Int64
}

func (m *meteredFS) used() (logs, others int64) {
	names, _ := m.List(storeDir)
	for _, name := range names {
		if f, err := m.Open(filepath.Join(storeDir, name)); err == nil {
			size, _ := f.Size()
			if _ = f.Close(); strings.HasSuffix(name, ".wal") {
				logs += size
			} else {
				others += size
			}
		}
	}
	return logs, others
}

// Rename comes with each new manifest, when the files are at their most.
func (m *meteredFS) Rename(from, to string) error {
	_, others := m.used()
	m.written.Add(1)
	m.peak.Store(max(m.peak.Load(), others))
	return m.FS.Rename(from, to)
}

func newMeteredStore(t *testing.T) (*meteredFS, *lsm.DB) {
	fs := &meteredFS{FS: vfs.Memory()}
	return fs, open(t, storeDir, lsm.Options{FS: fs, Sync: lsm.SyncNever, MemoryBudget: 4 << 20})
}

var noise = value(0, 4<<20)

func noisy(rng *rand.Rand, n int) []byte { return noise[rng.IntN(len(noise)-n):][:n] }

func TestSpaceComesBackByItself(t *testing.T) {
	t.Parallel()
	const dataBytes = 6 << 20
	type shape struct {
		keys   int
		size   func(i int) int
		doomed func(i int) bool
	}
	shapes := map[string]shape{
		"small values":             {dataBytes / 200, func(int) int { return 200 }, func(i int) bool { return i%5 < 2 }},
		"large values":             {dataBytes / 4000, func(int) int { return 4000 }, func(i int) bool { return i%5 < 2 }},
		"every key":                {dataBytes / 500, func(i int) int { return 100 + i%8/7*3000 }, func(int) bool { return true }},
		"the few that hold it all": {20000, func(i int) int { return 30 + i%4000/3999<<20 }, func(i int) bool { return i%4000 == 3999 }},
		"the longer inline values": {40000, func(i int) int { return 20 + i%12/11*900 }, func(i int) bool { return i%12 == 11 }},
	}
	for name, s := range shapes {
		for _, way := range []string{"deletes", "overwrites", "range deletes", "expiry", "a snapshot"} {
			if testing.Short() && way != "deletes" && name != "large values" {
				continue
			}
			t.Run(name+"/"+way, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					fs, db := newMeteredStore(t)
					rng, live, deadline := rand.New(rand.NewPCG(1, 1)), 0, time.Now().Add(time.Hour)
					each := func(do func(i int) error) {
						for _, i := range rng.Perm(s.keys) {
							if err := do(i); err != nil {
								require.NoError(t, err)
							}
						}
					}
					each(func(i int) error {
						if !s.doomed(i) {
							live += len(key(i)) + s.size(i)
						} else if way == "expiry" {
							return db.PutExpiring(key(i), noisy(rng, s.size(i)), deadline.Add(time.Duration(-rng.IntN(9000))*time.Millisecond))
						}
						return db.Put(key(i), noisy(rng, s.size(i)))
					})
					pass(time.Until(deadline))
					held := db.Snapshot()
					if way != "a snapshot" {
						require.NoError(t, held.Close())
					}
					each(func(i int) error {
						switch {
						case !s.doomed(i) || way == "expiry":
							return nil
						case way == "overwrites":
							live += len(key(i))
							return db.Put(key(i), nil)
						case way == "range deletes":
							return db.DeleteRange(lsm.Prefix(key(i)))
						}
						return db.Delete(key(i))
					})
					if way == "a snapshot" {
						pass(time.Minute)
						require.NoError(t, held.Close())
					}
					pass(30 * time.Second)
					logs, others := fs.used()
					require.Less(t, logs+others, int64(live*13/10+512<<10), "%d bytes are live", live)
					edits := fs.written.Load()
					pass(time.Hour)
					require.Equal(t, edits, fs.written.Load())
					require.False(t, db.Stats().Busy)
				})
			})
		}
	}
}

func TestEndlessOverwritesStayUnderTwiceTheLiveData(t *testing.T) {
	skipUnlessRoomy(t)
	const dataBytes = 12 << 20
	for _, size := range []int{200, 4000} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			fs, db := newMeteredStore(t)
			rng, keys := rand.New(rand.NewPCG(1, 1)), dataBytes/size
			for n := range 7 * keys {
				i := rng.IntN(keys)
				if n < keys {
					i = n
				}
				if err := db.Put(key(i), noisy(rng, size)); err != nil {
					require.NoError(t, err)
				}
			}
			t.Logf("%.2f times the live data", float64(fs.peak.Load())/float64(keys*(size+10)))
			require.Less(t, fs.peak.Load(), int64(2*keys*(size+10)))
		})
	}
}

func TestAFullDiskOfLargeValuesCanStillShrink(t *testing.T) {
	sim := simfs.New()
	sim.SetCapacity(12 << 20)
	db := open(t, storeDir, onSim(sim, lsm.SyncNever))
	fillUp := func(from int) (n int) {
		for db.Put(key((from+n)*7919%1000003), value(n, 3000)) == nil {
			n++
		}
		return n
	}
	n := fillUp(0)
	require.Greater(t, n*3000, 8<<20)
	for i := 0; i < n; i += 2 {
		require.NoError(t, db.Delete(key(i*7919%1000003)))
	}
	require.Greater(t, fillUp(n), n/3)
}

func TestPutsResumeOnAFullDiskWhenASnapshotLetsGoOfSomeSpace(t *testing.T) {
	sim := simfs.New()
	sim.SetCapacity(8 << 20)
	db := open(t, storeDir, onSim(sim, lsm.SyncNever))
	ids, held := putUntilFull(t, db, 0), db.Snapshot()
	for _, i := range ids[:len(ids)/9] {
		require.NoError(t, db.Delete(key(i*7919%1000003)))
	}
	putUntilFull(t, db, 500000)
	require.NoError(t, held.Close())
	require.NotEmpty(t, putUntilFull(t, db, 700000))
}

func TestAStoreWithALargeMemtableThatFillsASmallDiskCanStillBeCleared(t *testing.T) {
	skipUnlessRoomy(t)
	t.Parallel()
	for i, capacity := range []int64{7 << 20, 15 << 20, 11 << 20} {
		sim := simfs.New()
		sim.SetCapacity(capacity)
		db := open(t, storeDir, lsm.Options{FS: sim, Sync: []lsm.SyncMode{lsm.SyncNever, lsm.SyncAlways}[i%2]})
		for n, err := 0, error(nil); err == nil; n += 10 {
			var b lsm.Batch
			for i := n; i < n+10+90*(i%2); i++ {
				b.Put(key(i*7919%1000003+n), noise[i%4000*900:][:900])
			}
			err = db.Write(&b)
		}
		require.NoError(t, db.DeleteRange(lsm.Range{}), capacity)
		compact(t, db)
		fill(t, db, 0, 1000, 900)
	}
}
