package tablecache

import (
	"io"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
	"github.com/varve/varve/vfs"
)

// A testStore is a Set on an empty disk, for tests that spell out their tables.
type testStore struct {
	*Set
	t    *testing.T
	disk *simfs.FS
}

func newTestStore(t *testing.T) *testStore {
	disk := simfs.New()
	c := catalog.New(catalog.Dir{FS: disk, Path: "."}, new(manifest.Version))
	set, err := NewSet(c, Limits{CacheBytes: 1 << 20, RootBytes: 1 << 20, OpenFiles: 100})
	require.NoError(t, err)
	t.Cleanup(set.Close)
	return &testStore{Set: set, t: t, disk: disk}
}

// table writes a table of the given writes, which are in order and separated by spaces.
// "a@5" puts a at sequence number 5, "-a@5" deletes it, and "a..c@5" deletes [a, c).
func (s *testStore) table(writes string) *manifest.Table {
	meta := &manifest.Table{File: s.catalog.NewFile()}
	require.NoError(s.t, s.catalog.WriteFile(tableName(meta), func(file vfs.File) (err error) {
		w := sstable.NewWriter(io.NewOffsetWriter(file, 0), sstable.WriterOptions{ID: meta.ID})
		for _, write := range strings.Fields(writes) {
			key, number, _ := strings.Cut(write, "@")
			seq, err := strconv.ParseUint(number, 10, 64)
			require.NoError(s.t, err)
			start, end, isRange := strings.Cut(key, "..")
			switch {
			case isRange:
				err = w.AddFragment(kv.Fragment{Start: []byte(start), End: []byte(end), Seqs: []uint64{seq}})
			case key[0] == '-':
				err = w.Add(&kv.Entry{Key: []byte(key[1:]), Seq: seq, Kind: kv.Delete})
			default:
				err = w.Add(&kv.Entry{Key: []byte(key), Value: []byte("value"), Seq: seq, Kind: kv.Put})
			}
			require.NoError(s.t, err)
		}
		meta.Properties, err = w.Finish()
		meta.Size = w.Size()
		return err
	}))
	return meta
}

// run writes and acquires a run of tables.
func (s *testStore) run(tables ...string) Run {
	var run manifest.Run
	for _, writes := range tables {
		run = append(run, s.table(writes))
	}
	return s.Acquire(run)[0]
}

// placeholder makes a file of the given kind, for tests that never read it.
func (s *testStore) placeholder(kind catalog.Kind) manifest.File {
	f := s.catalog.NewFile()
	f.Size = 10
	s.disk.SetFile(s.catalog.Join(kind.Name(f.Number)), make([]byte, f.Size))
	return f
}

func (s *testStore) exists(name string) bool {
	names, err := s.disk.List(".")
	require.NoError(s.t, err)
	return slices.Contains(names, name)
}

func tableName(t *manifest.Table) string { return catalog.Table.Name(t.Number) }

// show returns an entry in the notation of testStore.table, or "" for nil.
func show(e *kv.Entry) string {
	if e == nil {
		return ""
	}
	text := string(e.Key) + "@" + strconv.FormatUint(e.Seq, 10)
	if e.Kind == kv.Delete {
		return "-" + text
	}
	return text
}
