package dump

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/tool/human"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm"
)

func openStore(t *testing.T) (db *lsm.DB, dir string) {
	t.Helper()
	dir = t.TempDir()
	db, err := lsm.Open(dir, &lsm.Options{Sync: lsm.SyncNever, Compression: lsm.CompressionNone})
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.Close() }) // The test may have closed it.
	return db, dir
}

// firstFile returns the oldest of the store's files that have the extension.
func firstFile(t *testing.T, dir string, kind catalog.Kind) string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "*"+string(kind)))
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	return paths[0]
}

// newTable returns the only table of a closed store, which has the keys key0000 to key1999.
func newTable(t *testing.T) string {
	t.Helper()
	db, dir := openStore(t)
	for i := range 2000 {
		require.NoError(t, db.Put(fmt.Appendf(nil, "key%04d", i), fmt.Appendf(nil, "%0100d", i)))
	}
	require.NoError(t, db.Compact(t.Context(), lsm.Range{}))
	require.NoError(t, db.Close())
	return firstFile(t, dir, catalog.Table)
}

func dumpFile(ctx context.Context, path string) (string, error) {
	var out strings.Builder
	err := File(ctx, &out, path, human.AppendData)
	return out.String(), err
}

func TestTheLogOfAnOpenStoreShowsEachKindOfWrite(t *testing.T) {
	db, dir := openStore(t)
	require.NoError(t, db.Put([]byte("a"), []byte("one\ntwo")))
	require.NoError(t, db.PutExpiring([]byte("b"), []byte("soon"), time.Date(2200, 1, 2, 3, 4, 5, 0, time.UTC)))
	require.NoError(t, db.Delete([]byte("c")))
	require.NoError(t, db.DeleteRange(lsm.Range{Start: []byte("d"), End: []byte("f")}))
	require.NoError(t, db.Sync())

	text, err := dumpFile(t.Context(), firstFile(t, dir, catalog.Log))
	require.NoError(t, err)
	require.Contains(t, text, "\n1\tput\ta\t\"one\\ntwo\"\n")
	require.Contains(t, text, "\n2\tput\tb\tsoon\texpires 2200-01-02T03:04:05.000Z\n")
	require.Contains(t, text, "\n3\tdelete\tc\n")
	require.Contains(t, text, "\n4\tdelete-range\td\tf\n")
}

func TestARenamedTableIsRecognizedByItsHeader(t *testing.T) {
	path := filepath.Join(t.TempDir(), "evidence")
	require.NoError(t, os.Rename(newTable(t), path))

	text, err := dumpFile(t.Context(), path)
	require.NoError(t, err)
	require.Contains(t, text, "keys key0000 to key1999")
	require.Equal(t, 2000, strings.Count(text, "\tput\t"))
}

func TestADamagedTableShowsItsIntactBlocksAndThenFails(t *testing.T) {
	path := newTable(t)
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	data[len(data)/2] ^= 0xff
	require.NoError(t, os.WriteFile(path, data, 0o600))

	text, err := dumpFile(t.Context(), path)
	require.ErrorIs(t, err, kv.ErrCorrupt)
	before, after, found := strings.Cut(text, "# entries are missing here\n")
	require.True(t, found)
	require.Contains(t, before, "\tput\tkey0000\t")
	require.Contains(t, after, "\tput\tkey1999\t")
}

func TestTheManifestListsTheStoresTable(t *testing.T) {
	table := newTable(t)
	text, err := dumpFile(t.Context(), filepath.Join(filepath.Dir(table), catalog.ManifestName))
	require.NoError(t, err)
	require.Contains(t, text, "\t"+filepath.Base(table)+"\t")
}

func TestAnotherProgramsFileIsNotReportedAsDamaged(t *testing.T) {
	path := filepath.Join(t.TempDir(), "000012.sst")
	require.NoError(t, os.WriteFile(path, []byte("a table of some other engine"), 0o600))

	_, err := dumpFile(t.Context(), path)
	require.ErrorContains(t, err, "is not a log")
	require.NotErrorIs(t, err, kv.ErrCorrupt)
}
