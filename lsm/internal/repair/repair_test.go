package repair

import (
	"context"
	"errors"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/vfs"
)

func (l LostKeys) contains(key string) bool {
	return key >= string(l.Start) && kv.Below([]byte(key), l.End)
}

func TestAnIntactStoreIsLeftUnchanged(t *testing.T) {
	s := newTestStore(t)
	s.addTable(bottom, pairs(0, 100, "old"))
	s.addTable(0, pairs(50, 150, "new"))
	s.addLog(pairs(0, 10, "logged"))
	before := s.files()
	require.Zero(t, s.repair())
	require.Equal(t, before, s.files())
}

func TestADamagedBlockLosesOnlyItsOwnKeys(t *testing.T) {
	s := newTestStore(t)
	all := pairs(0, 3000, "v")
	table := s.addTable(bottom, all)
	s.flipByte(table, s.size(table)/2)
	damaged := s.files()[table]

	report := s.repair()
	require.False(t, report.Rebuilt)
	require.Len(t, report.LostKeys, 1)
	lost := report.LostKeys[0]
	require.Equal(t, s.dir.Join(table), lost.File)
	require.False(t, lost.OlderMayShow)

	// The reported range includes the intact key on each side of the damaged region.
	lastKey := string(lost.End[:len(lost.End)-1])
	want := maps.Clone(all)
	maps.DeleteFunc(want, func(k, _ string) bool { return k > string(lost.Start) && k < lastKey })
	require.Equal(t, want, s.contents())
	require.Less(t, len(want), len(all))
	require.Greater(t, len(want), len(all)*3/4)

	require.Equal(t, []string{s.dir.Join(table + ".damaged")}, report.SetAside)
	require.True(t, damaged == s.files()[table+".damaged"], "the damaged file is kept as it was")
	require.NotContains(t, s.files(), table)
}

func TestDamageToATablesFooterLosesNoKey(t *testing.T) {
	s := newTestStore(t)
	table := s.addTable(bottom, pairs(0, 1000, "v"))
	s.flipByte(table, s.size(table)-1)
	require.Equal(t, Report{SetAside: []string{s.dir.Join(table + ".damaged")}}, s.repair())
	require.Equal(t, pairs(0, 1000, "v"), s.contents())
}

func TestAMissingTableIsReportedWithItsRange(t *testing.T) {
	for name, c := range map[string]struct {
		older        map[string]string
		olderMayShow bool
	}{
		"above other keys":     {pairs(0, 100, "old"), false},
		"above older versions": {pairs(0, 101, "old"), true},
	} {
		t.Run(name, func(t *testing.T) {
			s := newTestStore(t)
			s.addTable(bottom, c.older)
			table := s.addTable(0, pairs(100, 200, "new"))
			s.addLog(pairs(150, 160, "logged"))
			s.remove(table)
			lost := LostKeys{Start: []byte(key(100)), End: kv.After([]byte(key(199))), File: s.dir.Join(table), OlderMayShow: c.olderMayShow}
			require.Equal(t, Report{LostKeys: []LostKeys{lost}}, s.repair())
			require.Equal(t, overlay(c.older, pairs(150, 160, "logged")), s.contents())
		})
	}
}

func TestADamagedValueIsDeletedSoThatNoOlderOneShows(t *testing.T) {
	s := newTestStore(t)
	s.addTable(bottom, pairs(0, 9, "old"))
	large := pairs(0, 9, strings.Repeat("x", values.MinBytes))
	s.addTable(0, large)
	file := catalog.Values.Name(s.catalog.Version().ValueFiles()[0].Number)
	s.flipByte(file, s.size(file)/2)

	report := s.repair()
	require.Len(t, report.LostKeys, 1)
	require.Equal(t, s.dir.Join(file), report.LostKeys[0].File)
	maps.DeleteFunc(large, func(k, _ string) bool { return report.LostKeys[0].contains(k) })
	require.Len(t, large, 8)
	require.Equal(t, large, s.contents())
}

func TestAManifestThatIsLostOrStaleIsRebuiltWithTheNewestVersions(t *testing.T) {
	for name, spoil := range map[string]func(s *testStore, oldCopy string){
		"missing":     func(s *testStore, _ string) { s.remove(catalog.ManifestName) },
		"damaged":     func(s *testStore, _ string) { s.flipByte(catalog.ManifestName, s.size(catalog.ManifestName)/2) },
		"an old copy": func(s *testStore, oldCopy string) { s.put(catalog.ManifestName, oldCopy) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newTestStore(t)
			// The newer table starts at a lower key, so that only sequence numbers give the order.
			oldest, newer, logged := pairs(50, 200, "old"), pairs(0, 100, "new"), pairs(90, 110, "logged")
			s.addTable(bottom, oldest)
			oldCopy := s.files()[catalog.ManifestName]
			s.addTable(0, newer)
			s.addLog(logged)
			spoil(s, oldCopy)

			report := s.repair()
			require.True(t, report.Rebuilt)
			require.Empty(t, report.LostKeys)
			require.Nil(t, report.LostCommits)
			require.Equal(t, overlay(oldest, newer, logged), s.contents())
		})
	}
}

func TestARebuildKeepsABulkLoadOnlyIfItHasAnIngestRecord(t *testing.T) {
	s := newTestStore(t)
	s.addTable(bottom, pairs(0, 30, "oldest"))
	s.addTable(0, pairs(0, 30, "old"))
	committed, abandoned := s.catalog.NewFile(), s.catalog.NewFile()
	s.writeTable(pairs(0, 10, "committed"), 1, committed.ID)
	s.writeTable(pairs(20, 40, "abandoned"), 1, abandoned.ID)
	_, err := s.dir.WriteIngestRecord(committed, s.seq+1)
	require.NoError(t, err)
	s.remove(catalog.ManifestName)

	require.True(t, s.repair().Rebuilt)
	require.Equal(t, overlay(pairs(0, 30, "old"), pairs(0, 10, "committed")), s.contents())
}

// A crash may leave the log from before an ingestion, whose sequence number is in no log.
func TestARebuildKeepsTheCommitsAfterAnIngestion(t *testing.T) {
	before, ingested, after := pairs(0, 20, "before"), pairs(10, 30, "ingested"), pairs(25, 40, "after")
	for name, ingest := range map[string]func(s *testStore){
		"as it was ingested": func(s *testStore) {
			record := s.catalog.NewFile()
			s.writeTable(ingested, 1, record.ID)
			_, err := s.dir.WriteIngestRecord(record, s.seq)
			require.NoError(s.t, err)
		},
		"compacted since": func(s *testStore) { s.writeTable(ingested, s.seq, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newTestStore(t)
			s.addLog(before)
			s.writeTable(before, s.seq, 0)
			s.seq++
			ingest(s)
			s.addLog(after)
			s.remove(catalog.ManifestName)
			require.Equal(t, Report{Rebuilt: true}, s.repair())
			require.Equal(t, overlay(before, ingested, after), s.contents())
		})
	}
}

func TestARebuildStopsAtAHoleInTheLogThatTheTablesDoNotFill(t *testing.T) {
	s := newTestStore(t)
	log, _ := s.addLog(pairs(0, 10, "before"))
	logBytes := s.size(log)
	s.addTable(0, pairs(5, 15, "flushed"))
	s.seq++ // This write is nowhere.
	s.addLog(pairs(20, 30, "after"))
	s.remove(catalog.ManifestName)

	lost := s.repair().LostCommits
	require.NotNil(t, lost)
	require.Equal(t, s.dir.Join(log), lost.File)
	require.Equal(t, logBytes, lost.Offset)
	require.Equal(t, overlay(pairs(0, 10, "before"), pairs(5, 15, "flushed")), s.contents())
}

func TestARebuildReportsATableWithNeitherHeaderNorFooter(t *testing.T) {
	for name, data := range map[string]string{
		"empty":   "",
		"zeros":   string(make([]byte, 1000)),
		"garbage": strings.Repeat("garbage", 100),
	} {
		t.Run(name, func(t *testing.T) {
			s := newTestStore(t)
			table := s.addTable(bottom, pairs(0, 10, "v"))
			s.put(table, data)
			s.remove(catalog.ManifestName)
			require.Equal(t, []LostKeys{{File: s.dir.Join(table), OlderMayShow: true}}, s.repair().LostKeys)
		})
	}
}

func TestADamagedLogKeepsTheCommitsBeforeTheDamage(t *testing.T) {
	s := newTestStore(t)
	s.addTable(bottom, pairs(0, 20, "old"))
	log, ends := s.addLog(pairs(0, 10, "logged"))
	laterLog, _ := s.addLog(pairs(10, 15, "logged"))
	s.flipByte(log, ends[4]-5)

	require.Equal(t, Report{
		LostCommits: &LostCommits{File: s.dir.Join(log), Offset: ends[3], After: time.UnixMilli(4), Writes: 11},
		SetAside:    []string{s.dir.Join(log + ".damaged"), s.dir.Join(laterLog + ".damaged")},
	}, s.repair())
	require.Equal(t, overlay(pairs(0, 20, "old"), pairs(0, 4, "logged")), s.contents())
	v, err := s.dir.ReadManifest()
	require.NoError(t, err)
	require.GreaterOrEqual(t, v.FlushedSeq, s.seq, "the numbers of the lost commits are not used again")
}

func TestAFileThatWasSetAsideEarlierIsNotReplaced(t *testing.T) {
	s := newTestStore(t)
	table := s.addTable(bottom, pairs(0, 10, "v"))
	s.put(table+".damaged", "earlier")
	s.flipByte(table, s.size(table)-1)
	require.Equal(t, []string{s.dir.Join(table + ".damaged-2")}, s.repair().SetAside)
	require.Equal(t, "earlier", s.files()[table+".damaged"])
}

// damagedStore returns a store with a damaged table and a damaged log.
func damagedStore(t *testing.T) *testStore {
	s := newTestStore(t)
	table := s.addTable(bottom, pairs(0, 1000, "old"))
	log, ends := s.addLog(pairs(0, 10, "logged"))
	s.flipByte(table, s.size(table)/2)
	s.flipByte(log, ends[5]-5)
	return s
}

func TestACanceledRepairChangesNothing(t *testing.T) {
	s := damagedStore(t)
	before := s.files()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := Run(ctx, s.dir, scaleOptions)
	require.ErrorIs(t, err, context.Canceled)
	require.True(t, maps.Equal(before, s.files()))
}

var errStopped = errors.New("the file system has stopped")

// A stoppingFS allows some changes to the directory, and fails all later ones.
type stoppingFS struct {
	vfs.FS
	changesLeft int
}

func (f *stoppingFS) change(do func() error) error {
	f.changesLeft--
	if f.changesLeft < 0 {
		return errStopped
	}
	return do()
}

func (f *stoppingFS) Create(name string) (file vfs.File, err error) {
	err = f.change(func() (err error) {
		file, err = f.FS.Create(name)
		return err
	})
	return file, err
}

func (f *stoppingFS) Remove(name string) error {
	return f.change(func() error { return f.FS.Remove(name) })
}

func (f *stoppingFS) Rename(from, to string) error {
	return f.change(func() error { return f.FS.Rename(from, to) })
}

func (f *stoppingFS) Link(from, to string) error {
	return f.change(func() error { return f.FS.Link(from, to) })
}

func TestARepairThatStopsBeforeItsCommitCanBeRunAgain(t *testing.T) {
	reference := damagedStore(t)
	wantReport := reference.repair()
	want := reference.contents()
	for changes := 0; ; changes++ {
		s := damagedStore(t)
		stopping := catalog.Dir{FS: &stoppingFS{FS: s.dir.FS, changesLeft: changes}, Path: s.dir.Path}
		_, err := Run(t.Context(), stopping, scaleOptions)
		if err == nil {
			require.GreaterOrEqual(t, changes, 6, "two tables, two second names, and a manifest that is renamed")
			return
		}
		require.ErrorIs(t, err, errStopped)
		report := s.repair()
		require.Equal(t, wantReport.LostKeys, report.LostKeys, "after %d changes", changes)
		require.Equal(t, wantReport.LostCommits, report.LostCommits, "after %d changes", changes)
		require.Equal(t, want, s.contents(), "after %d changes", changes)
	}
}
