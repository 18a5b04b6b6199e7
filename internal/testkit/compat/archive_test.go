package compat

import (
	"archive/zip"
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

var addFlag = flag.String("add", "", "write this version's stores into a new directory of testdata, such as v2")

// An archive has a store in store/, and beside it what the store must hold. That
// comes from a model, and not from reading the store.
type contents struct {
	Now     int64 // by which expiry is judged, in Unix milliseconds
	Pairs   []pair
	Absent  [][]byte // deleted or expired
	Records []animal
}

type pair struct {
	Key, Value []byte
	Expiry     int64 // zero for never
}

// A model is what has been written to a store.
type model struct {
	now     int64
	pairs   map[string]*pair // nil once deleted
	records []animal
}

func (m *model) contents() contents {
	c := contents{Now: m.now, Records: m.records}
	for _, key := range slices.Sorted(maps.Keys(m.pairs)) {
		if p := m.pairs[key]; p != nil && (p.Expiry == 0 || p.Expiry > m.now) {
			c.Pairs = append(c.Pairs, *p)
		} else {
			c.Absent = append(c.Absent, []byte(key))
		}
	}
	return c
}

func (m *model) put(key string, value []byte, expiry int64) (k, v []byte, at time.Time) {
	if m.pairs[key] = (&pair{[]byte(key), value, expiry}); expiry != 0 {
		at = time.UnixMilli(expiry)
	}
	return []byte(key), value, at
}

func (m *model) delete(key string) []byte {
	m.pairs[key] = nil
	return []byte(key)
}

func (m *model) deleteRange(r lsm.Range) lsm.Range {
	for key := range m.pairs {
		if key >= string(r.Start) && (r.End == nil || key < string(r.End)) {
			m.pairs[key] = nil
		}
	}
	return r
}

// save archives the files in dir as they are, so those of an open store are what a
// crash would leave. It never replaces an archive.
func save(t *testing.T, name, dir string, m *model) {
	staging, archive := t.TempDir(), new(bytes.Buffer)
	want, err := json.Marshal(m.contents())
	require.NoError(t, err)
	require.NoError(t, os.CopyFS(filepath.Join(staging, "store"), os.DirFS(dir)))
	require.NoError(t, os.WriteFile(filepath.Join(staging, "contents.json"), want, 0o666))
	w := zip.NewWriter(archive)
	require.NoError(t, w.AddFS(os.DirFS(staging)))
	require.NoError(t, w.Close())

	name = *addFlag + "/" + name + ".zip"
	require.NoFileExists(t, "testdata/"+name)
	require.NoError(t, os.MkdirAll("testdata/"+*addFlag, 0o777))
	require.NoError(t, os.WriteFile("testdata/"+name, archive.Bytes(), 0o666))
	sums, _ := os.ReadFile("testdata/SHA256SUMS") // the first archive starts it
	require.NoError(t, os.WriteFile("testdata/SHA256SUMS", fmt.Appendf(sums, "%x  %s\n", sha256.Sum256(archive.Bytes()), name), 0o666))
}

// eachArchive runs a test on a copy of each store whose name starts with kind.
func eachArchive(t *testing.T, kind string, test func(t *testing.T, dir string, want contents)) {
	sums, err := os.ReadFile("testdata/SHA256SUMS")
	require.NoError(t, err)
	require.Contains(t, string(sums), "/"+kind)
	for line := range slices.Chunk(strings.Fields(string(sums)), 2) {
		if sum, name := line[0], line[1]; strings.Contains(name, "/"+kind) {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				dir, want := unpack(t, name, sum)
				test(t, dir, want)
			})
		}
	}
}

func unpack(t *testing.T, name, sum string) (dir string, want contents) {
	data, err := os.ReadFile("testdata/" + name)
	require.NoError(t, err)
	require.Equal(t, sum, fmt.Sprintf("%x", sha256.Sum256(data)), "a release's store is never written again")
	archive, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	require.NoError(t, err)
	text, err := fs.ReadFile(archive, "contents.json")
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(text, &want))
	require.NotEmpty(t, want.Pairs)
	dir = t.TempDir()
	require.NoError(t, os.CopyFS(dir, archive))
	return filepath.Join(dir, "store"), want
}
