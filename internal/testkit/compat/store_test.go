package compat

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

func openAt(t *testing.T, dir string, now int64, opts lsm.Options) *lsm.DB {
	opts.Now, opts.Logger = func() time.Time { return time.UnixMilli(now) }, slog.New(slog.DiscardHandler)
	db, err := lsm.Open(dir, &opts)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, db.Close()) })
	return db
}

func TestReleasedStoresOpenWhole(t *testing.T) {
	eachArchive(t, "store", func(t *testing.T, dir string, want contents) {
		for _, readOnly := range []bool{true, false, true} {
			db := openAt(t, dir, want.Now, lsm.Options{ReadOnly: readOnly, MustExist: true})
			checkStore(t, db, want)
			if !readOnly {
				require.NoError(t, errors.Join(db.Put([]byte("new"), nil), db.Delete([]byte("new")), db.Compact(t.Context(), lsm.Range{})))
			}
			require.NoError(t, db.Close())
		}
	})
}

func TestRepairFindsReleasedStoresWhole(t *testing.T) {
	eachArchive(t, "store", func(t *testing.T, dir string, want contents) {
		report, err := lsm.Repair(t.Context(), dir, &lsm.Options{Logger: slog.New(slog.DiscardHandler)})
		require.NoError(t, err)
		require.Zero(t, report)
		checkStore(t, openAt(t, dir, want.Now, lsm.Options{ReadOnly: true}), want)
	})
}

func checkStore(t *testing.T, db *lsm.DB, want contents) {
	require.NoError(t, db.Verify(t.Context()))
	var got []pair
	it := db.Iter(lsm.Range{})
	for key, value := range it.All() {
		if !bytes.HasPrefix(key, []byte("\xffrec\x00")) {
			got = append(got, pair{bytes.Clone(key), bytes.Clone(value), max(it.Expiry().UnixMilli(), 0)})
		}
	}
	require.NoError(t, it.Close())
	require.Equal(t, len(want.Pairs), len(got))
	for i, p := range want.Pairs {
		require.Equal(t, p, got[i])
		value, err := db.Get(p.Key) // which goes through the filters
		require.NoError(t, err)
		require.Equal(t, p.Value, value)
	}
	for _, key := range want.Absent {
		_, err := db.Get(key)
		require.ErrorIs(t, err, lsm.ErrNotFound, "%q", key)
	}
	checkRecords(t, db, want.Records)
}

// valueOf returns bytes that compress, and that no other n gives.
func valueOf(n, size int) []byte { return bytes.Repeat(fmt.Appendf(nil, "<%d>", n), size/3+1)[:size] }

// A writer is a store or a transaction.
type writer interface {
	PutExpiring(key, value []byte, at time.Time) error
	Delete(key []byte) error
	DeleteRange(r lsm.Range) error
}

// writeRound makes every kind of write, partly over those of earlier rounds.
func writeRound(t *testing.T, w writer, m *model, round, keys int) {
	key := func(n int) string { return fmt.Sprintf("key/%05d", n) }
	for i := range keys {
		n, size, expiry := i*(round+1), i%90, int64(0)
		if i%40 < 3 {
			size = 1500
		}
		if i%8 < 2 { // some of these pass before the store is saved
			expiry = m.now + 1 + int64(i%3)*time.Hour.Milliseconds()
		}
		require.NoError(t, w.PutExpiring(m.put(key(n), valueOf(n+round, size), expiry)))
		if i%11 == 0 {
			require.NoError(t, w.Delete(m.delete(key(n+1))))
		}
	}
	noise := make([]byte, 1200)
	_, _ = rand.NewChaCha8([32]byte{byte(round)}).Read(noise) // it never fails
	require.NoError(t, errors.Join(
		w.DeleteRange(m.deleteRange(lsm.Range{Start: []byte(key(100 * round)), End: []byte(key(100*round + 30))})),
		w.PutExpiring(m.put("", valueOf(round, round), 0)),
		w.PutExpiring(m.put(fmt.Sprint("noise/", round), noise, 0)),
		w.PutExpiring(m.put(fmt.Sprint("large/", round%2), valueOf(round, 150_000), 0)),
		w.PutExpiring(m.put(strings.Repeat("l", 64<<10), valueOf(round, 9), 0)),
		w.PutExpiring(m.put(fmt.Sprint("\xff\xff\x00", round), []byte{0, 0xff}, 0)),
		w.DeleteRange(m.deleteRange(lsm.Range{Start: []byte("\xff\xff\x002")})),
	))
}

func TestAddStores(t *testing.T) {
	if *addFlag == "" {
		t.Skip("only with -add")
	}
	for name, c := range map[string]lsm.Compression{"s2": lsm.CompressionS2, "zstd": lsm.CompressionZstd, "none": lsm.CompressionNone} {
		dir, m := t.TempDir(), &model{now: 1_800_000_000_000, pairs: map[string]*pair{}}
		opts := lsm.Options{Compression: c, Sync: map[bool]lsm.SyncMode{true: lsm.SyncNever}[name == "s2"]} // each has its way with the log
		db := openAt(t, dir, m.now, opts)
		writeRound(t, db, m, 0, 3000)
		addRecords(t, db, m, 0, 20)
		snapshot := db.Snapshot() // so the last level keeps old versions and range deletes
		writeRound(t, db, m, 1, 200)
		require.NoError(t, errors.Join(db.Compact(t.Context(), lsm.Range{}), snapshot.Close()))

		writeRound(t, db, m, 2, 100) // which the load flushes to level 0
		loader := db.NewLoader()
		for n := range 50 {
			require.NoError(t, loader.PutExpiring(m.put(fmt.Sprintf("key/%05d", 7*n), valueOf(n, 30*n), int64(n%2)*2*m.now)))
		}
		_, err := loader.Commit(t.Context())
		require.NoError(t, err)

		writeRound(t, db, m, 3, 50) // and these stay in the log
		require.NoError(t, db.Update(func(txn *lsm.Txn) error { writeRound(t, txn, m, 4, 50); return nil }))
		addRecords(t, db, m, 20, 30)
		m.now += time.Minute.Milliseconds()
		save(t, "store-"+name+"-crashed", dir, m)
		require.NoError(t, db.Close())
		save(t, "store-"+name+"-closed", dir, m)
	}
}
