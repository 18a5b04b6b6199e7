package lsm_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

var (
	storeDir  = filepath.FromSlash("/data/store")
	quiet     = slog.New(slog.DiscardHandler)
	syncModes = map[string]lsm.SyncMode{"always": lsm.SyncAlways, "periodic": lsm.SyncPeriodic, "never": lsm.SyncNever}
)

func key(i int) []byte { return fmt.Appendf(nil, "key%07d", i) }

// value returns n bytes that do not compress, and differ with i.
func value(i, n int) []byte {
	b, rng := make([]byte, n), rand.NewPCG(uint64(i), 7)
	for j := range b {
		b[j] = byte(rng.Uint64())
	}
	return b
}

type opener func(string, *lsm.Options) (*lsm.DB, error)

// must opens a store that is closed when the test ends.
func (open opener) must(t testing.TB, dir string, opts lsm.Options) *lsm.DB {
	t.Helper()
	if opts.Logger == nil {
		opts.Logger = quiet
	}
	db, err := open(dir, &opts)
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func open(t testing.TB, dir string, opts lsm.Options) *lsm.DB {
	t.Helper()
	return opener(lsm.Open).must(t, dir, opts)
}

func inMemory(t testing.TB) *lsm.DB {
	t.Helper()
	return open(t, "", lsm.Options{InMemory: true, MemoryBudget: 4 << 20})
}

func onSim(fs *simfs.FS, mode lsm.SyncMode) lsm.Options {
	return lsm.Options{FS: fs, Sync: mode, MemoryBudget: 4 << 20, Logger: quiet}
}

func openTiny(t testing.TB, fs *simfs.FS, mode lsm.SyncMode) *lsm.DB {
	t.Helper()
	return opener(lsm.OpenTiny).must(t, storeDir, onSim(fs, mode))
}

func eachSyncMode(t *testing.T, test func(*testing.T, lsm.SyncMode)) {
	for name, mode := range syncModes {
		t.Run(name, func(t *testing.T) { test(t, mode) })
	}
}

// eachSyncModeAtLength is eachSyncMode, but for one mode alone under -short.
func eachSyncModeAtLength(t *testing.T, test func(*testing.T, lsm.SyncMode)) {
	if testing.Short() {
		test(t, lsm.SyncPeriodic)
		return
	}
	eachSyncMode(t, test)
}

// pass lets time go by in a synctest bubble, and the work that falls due finish.
func pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

// fill puts keys from..to in a scattered order.
func fill(t testing.TB, db *lsm.DB, from, to, valueBytes int) {
	t.Helper()
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(to - from) {
		if err := db.Put(key(from+i), value(from+i, valueBytes)); err != nil {
			require.NoError(t, err)
		}
	}
}

func filled(from, to, valueBytes int) (s state) {
	for i := from; i < to; i++ {
		s = append(s, pair{string(key(i)), string(value(i, valueBytes))})
	}
	return s
}

func deleteKeys(t testing.TB, db *lsm.DB, n int) {
	t.Helper()
	for i := range n {
		if err := db.Delete(key(i)); err != nil {
			require.NoError(t, err, "key %d", i)
		}
	}
}

func compact(t testing.TB, db *lsm.DB) {
	t.Helper()
	require.NoError(t, db.Compact(t.Context(), lsm.Range{}))
}

// flush writes out the memtable, by compacting an empty range.
func flush(t testing.TB, db *lsm.DB) {
	t.Helper()
	require.NoError(t, db.Compact(t.Context(), lsm.Range{End: []byte{}}))
}

func scan(r lsm.Reader) (s state, err error) {
	it := r.Iter(lsm.Range{})
	for k, v := range it.All() {
		s = append(s, pair{string(k), string(v)})
	}
	return s, it.Close()
}

func contents(t testing.TB, r lsm.Reader) state {
	t.Helper()
	s, err := scan(r)
	require.NoError(t, err)
	return s
}

func requireContents(t testing.TB, want state, r lsm.Reader) {
	t.Helper()
	require.Empty(t, want.diff(contents(t, r)))
}

func requireValue(t testing.TB, r lsm.Reader, k, want string) {
	t.Helper()
	got, err := r.Get([]byte(k))
	require.NoError(t, err)
	require.Equal(t, want, string(got))
}

func requireAbsent(t testing.TB, r lsm.Reader, k string) {
	t.Helper()
	_, err := r.Get([]byte(k))
	require.ErrorIs(t, err, lsm.ErrNotFound)
}

func levelsInUse(db *lsm.DB) (n int) {
	for _, l := range db.Stats().Levels {
		n += min(l.Tables, 1)
	}
	return n
}

// filesEndingIn returns the paths of some of the files, sorted.
func filesEndingIn(fs *simfs.FS, suffix string) (paths []string) {
	for path := range fs.Files() {
		if strings.HasSuffix(path, suffix) {
			paths = append(paths, path)
		}
	}
	slices.Sort(paths)
	return paths
}

func largest(fs *simfs.FS, suffix string) string {
	files := fs.Files()
	return slices.MaxFunc(filesEndingIn(fs, suffix), func(a, b string) int { return len(files[a]) - len(files[b]) })
}

func flipBit(fs *simfs.FS, path string, offset int) {
	data := bytes.Clone(fs.Files()[path])
	data[offset] ^= 1 << (offset % 8)
	fs.SetFile(path, data)
}

// A logbook keeps what a store logs.
type logbook struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logbook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logbook) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *logbook) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

// dirBytes returns the size of the files of a store that may be at work.
func dirBytes(t testing.TB, dir string) (n int64) {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, e := range entries {
		if info, err := e.Info(); err == nil {
			n += info.Size()
		}
	}
	return n
}
