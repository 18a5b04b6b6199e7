package repair

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
	"github.com/varve/varve/wal"
)

const bottom = manifest.Levels - 1

func key(i int) string { return fmt.Sprintf("key%05d", i) }

// pairs returns the keys from..to-1, with values that start with a tag.
func pairs(from, to int, tag string) map[string]string {
	m := map[string]string{}
	for i := from; i < to; i++ {
		m[key(i)] = fmt.Sprintf("%s-%x", tag, uint64(i)*0x9e3779b97f4a7c15)
	}
	return m
}

// overlay returns the pairs of all the maps. A later map hides an earlier one.
func overlay(layers ...map[string]string) map[string]string {
	m := map[string]string{}
	for _, layer := range layers {
		maps.Copy(m, layer)
	}
	return m
}

// A testStore is a store in memory that is put together file by file.
type testStore struct {
	t       *testing.T
	dir     catalog.Dir
	catalog *catalog.Catalog
	seq     uint64
}

func newTestStore(t *testing.T) *testStore {
	dir := catalog.Dir{FS: vfs.Memory(), Path: "."}
	c, err := catalog.Load(dir, catalog.Create)
	require.NoError(t, err)
	return &testStore{t: t, dir: dir, catalog: c}
}

func (s *testStore) apply(e manifest.Edit) {
	require.NoError(s.t, s.catalog.Apply(e, func(*manifest.Version) {}))
}

// writeTable writes a table that the manifest does not name. It belongs to the bulk load
// with the given id, unless that is zero.
func (s *testStore) writeTable(contents map[string]string, seq, loadID uint64) *manifest.Table {
	out := runwriter.Output{Catalog: s.catalog, OneTable: true, ValueFileBytes: 1 << 30, Load: loadID}
	written, err := out.Write(func(sink compaction.Sink) error {
		for _, k := range slices.Sorted(maps.Keys(contents)) {
			if err := sink.Add(&kv.Entry{Key: []byte(k), Value: []byte(contents[k]), Seq: seq, Kind: kv.Put}, true); err != nil {
				return err
			}
		}
		return nil
	})
	require.NoError(s.t, err)
	return written.Run[0]
}

// addTable adds a table that is newer than all before it, and returns its name.
func (s *testStore) addTable(level int, contents map[string]string) string {
	s.seq++
	table := s.writeTable(contents, s.seq, 0)
	s.apply(manifest.Edit{FlushedSeq: s.seq, Level: level, Tables: manifest.Run{table}})
	return catalog.Table.Name(table.Number)
}

// addLog adds a synced log that has a commit for each pair, in the order of the keys. The
// commit with index i is made at time i+1, and ends at ends[i].
func (s *testStore) addLog(contents map[string]string) (name string, ends []int64) {
	t, log := s.t, s.catalog.NewFile()
	name = catalog.Log.Name(log.Number)
	f, err := s.dir.FS.Create(s.dir.Join(name))
	require.NoError(t, err)
	w, err := wal.Create(f, wal.Options{ID: log.ID, MayPrepare: func(int64) bool { return false }})
	require.NoError(t, err)
	s.apply(manifest.Edit{Logs: []manifest.File{log}})
	for i, k := range slices.Sorted(maps.Keys(contents)) {
		var b batch.Batch
		b.Add(kv.Put, []byte(k), []byte(contents[k]))
		s.seq++
		require.NoError(t, w.Append(wal.Frame{Seq: s.seq, Time: int64(i + 1), Data: b.Data}))
		ends = append(ends, w.Size())
	}
	require.NoError(t, w.Sync())
	require.NoError(t, w.Mark())
	require.NoError(t, w.Close())
	return name, ends
}

// files returns the bytes of every file, by name.
func (s *testStore) files() map[string]string {
	names, err := s.dir.List()
	require.NoError(s.t, err)
	files := map[string]string{}
	for _, name := range names {
		f, size, err := s.dir.Open(name)
		require.NoError(s.t, err)
		data, err := io.ReadAll(io.NewSectionReader(f, 0, size))
		require.NoError(s.t, err)
		require.NoError(s.t, f.Close())
		files[name] = string(data)
	}
	return files
}

func (s *testStore) remove(name string) { require.NoError(s.t, s.dir.Remove(name)) }

// put creates or replaces a file.
func (s *testStore) put(name, data string) {
	s.remove(name)
	require.NoError(s.t, s.dir.WriteFile(name, func(f vfs.File) error {
		_, err := f.WriteAt([]byte(data), 0)
		return err
	}))
}

// flipByte damages a file at an offset.
func (s *testStore) flipByte(name string, offset int64) {
	data := []byte(s.files()[name])
	data[offset] ^= 0xff
	s.put(name, string(data))
}

func (s *testStore) size(name string) int64 { return int64(len(s.files()[name])) }

// repair repairs the store, and checks that a second repair finds nothing to do.
func (s *testStore) repair() Report {
	report, err := Run(s.t.Context(), s.dir, scaleOptions)
	require.NoError(s.t, err)
	repaired := s.files()
	again, err := Run(s.t.Context(), s.dir, scaleOptions)
	require.NoError(s.t, err)
	require.Zero(s.t, again)
	require.True(s.t, maps.Equal(repaired, s.files()), "a second repair changed the files")
	return report
}

// contents returns the live pairs of a repaired store, as a reader finds them: the first
// run that has a key decides.
func (s *testStore) contents() map[string]string {
	t := s.t
	c, err := catalog.Load(s.dir, catalog.ReadOnly)
	require.NoError(t, err)
	require.Empty(t, c.Orphans)
	require.Empty(t, c.Version().Logs)
	tables, err := tablecache.NewSet(c, scaleOptions.Limits)
	require.NoError(t, err)
	defer tables.Close()
	live := map[string]string{}
	var reader values.Reader
	for _, cursor := range slices.Backward(tablecache.CursorsAt(tables.Acquire(c.Version().Runs()...), c.Version().FlushedSeq)) {
		for e := cursor.SeekGE(nil); e != nil; e = cursor.Next() {
			switch {
			case e.Kind == kv.Delete:
				delete(live, string(e.Key))
			case e.Kind.IsPointer():
				value, err := tables.AppendValue(nil, &reader, e)
				require.NoError(t, err)
				live[string(e.Key)] = string(value)
			default:
				live[string(e.Key)] = string(e.Value)
			}
		}
		require.NoError(t, cursor.Err())
	}
	return live
}
