package tablecache

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm/internal/storeerr"
	"github.com/varve/varve/manifest"
)

func TestATableIsClosedAndDeletedByItsLastRelease(t *testing.T) {
	s := newTestStore(t)
	run := manifest.Run{s.table("a@1")}
	first := s.Acquire(run)
	require.False(t, s.Shared(run))
	second := s.Acquire(run)
	require.True(t, s.Shared(run))

	s.Release(first)
	require.Equal(t, "a@1", show(Cursors(second)[0].SeekGE(nil)))
	_, diskBytes, _ := s.Usage()
	require.Equal(t, run.Bytes(), diskBytes)

	s.Release(second)
	require.False(t, s.exists(tableName(run[0])))
	require.Zero(t, s.disk.Handles())
	require.Empty(t, s.disk.Misuse(), "the file is closed before it is removed")
	rootBytes, diskBytes, _ := s.Usage()
	require.Zero(t, rootBytes)
	require.Zero(t, diskBytes)
}

func TestAValueFileIsDeletedWithTheLastTableThatPointsIntoIt(t *testing.T) {
	s := newTestStore(t)
	shared, private := s.placeholder(catalog.Values), s.placeholder(catalog.Values)
	a, b := s.table("a@1"), s.table("b@1")
	a.Values = []manifest.ValueFile{{File: shared}, {File: private}}
	b.Values = []manifest.ValueFile{{File: shared}}
	heldA, heldB := s.Acquire(manifest.Run{a}), s.Acquire(manifest.Run{b})

	s.Release(heldA)
	require.False(t, s.exists(catalog.Values.Name(private.Number)))
	require.True(t, s.exists(catalog.Values.Name(shared.Number)))
	_, err := s.ValueFile(shared.Number)
	require.NoError(t, err)

	s.Release(heldB)
	require.False(t, s.exists(catalog.Values.Name(shared.Number)))
	_, err = s.ValueFile(shared.Number)
	require.Error(t, err)
}

func TestAnIngestRecordIsDeletedWithTheLastTableOfItsLoad(t *testing.T) {
	s := newTestStore(t)
	runs := []Run{s.run("a@1"), s.run("b@1")}
	require.Equal(t, "b@1", show(Cursors(runs)[1].SeekGE(nil)))
	record := s.placeholder(catalog.IngestRecord)
	s.AssignSeq(runs, 42, record)
	require.Equal(t, "b@42", show(Cursors(runs)[1].SeekGE(nil)), "a table that was open takes the number too")

	s.Release(runs[:1])
	require.True(t, s.exists(catalog.IngestRecord.Name(record.Number)))
	s.Release(runs[1:])
	require.False(t, s.exists(catalog.IngestRecord.Name(record.Number)))
}

func TestCloseDeletesOnlyWhatTheManifestDoesNotList(t *testing.T) {
	s := newTestStore(t)
	values := s.placeholder(catalog.Values)
	live, replaced := s.table("a@2"), s.table("a@1")
	live.Values = []manifest.ValueFile{{File: values, LiveBytes: 1}}
	replaced.Values = live.Values
	require.NoError(t, s.catalog.Apply(manifest.Edit{Tables: []*manifest.Table{live}}, func(*manifest.Version) {}))
	held := s.Acquire(manifest.Run{live}, manifest.Run{replaced})
	require.Equal(t, "a@1", show(Cursors(held)[1].SeekGE(nil)))

	s.Close()
	require.False(t, s.exists(tableName(replaced)))
	require.Zero(t, s.disk.Handles())
	_, err := held[0].Tables[0].Reader()
	require.ErrorIs(t, err, storeerr.ErrClosed)

	s.Release(held) // A reader that outlives the store must not delete its tables.
	require.True(t, s.exists(tableName(live)))
	require.True(t, s.exists(catalog.Values.Name(values.Number)))
}
