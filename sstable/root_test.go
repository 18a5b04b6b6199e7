package sstable

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/base/cache"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// A crampedFile is a storeFile with no memory for roots. It counts its reads.
type crampedFile struct {
	io.ReaderAt
	reads  int
	onRead func()
}

func (*crampedFile) ReservePages(c *cache.Cache, n uint64) uint64 { return c.Reserve(n) }
func (*crampedFile) Bounds() (smallest, largest []byte)           { return nil, nil }
func (*crampedFile) RootShare() int64                             { return 0 }
func (*crampedFile) Prefetch(_, _ int64)                          {}

func (f *crampedFile) ReadAt(p []byte, offset int64) (int, error) {
	f.reads++
	if f.onRead != nil {
		f.onRead()
	}
	return f.ReaderAt.ReadAt(p, offset)
}

func cramped(data []byte, c *Cache) (Table, *crampedFile) {
	table := tableOf(data, c)
	f := &crampedFile{ReaderAt: table.File}
	table.File = f
	return table, f
}

func openCramped(t *testing.T, data []byte, c *Cache) (*Reader, *crampedFile) {
	table, f := cramped(data, c)
	r, err := Open(table)
	require.NoError(t, err)
	return r, f
}

func TestASparseRootFindsThePageThatTheWholeOneDoes(t *testing.T) {
	for seed := range uint64(300) {
		rng := rand.New(rand.NewPCG(seed, 0))
		word := func() string { // Few letters make many duplicates, and prefixes of one another.
			b := make([]byte, rng.IntN(7))
			for i := range b {
				b[i] = "\x00a\xff"[rng.IntN(3)]
			}
			return string(b)
		}
		prefix := word()
		separators := make([]string, 1+rng.IntN(60))
		for i := range separators {
			separators[i] = prefix + word()
		}
		slices.Sort(separators)
		var b indexBuilder
		for i, s := range separators {
			b.add([]byte(s), frame.Extent{Start: int64(100 + i), End: int64(101 + i)})
		}
		whole := b.finish()
		data := new(frame.Maker).Append(nil, wire.Place(testID, 0), frame.Index, frame.None, whole)
		r := &Reader{file: newFile(tableOf(data, nil))}
		sparse, err := r.loadSparseRoot(frame.Extent{End: r.Size}, data[:frame.HeaderBytes+indexHeaderBytes])
		require.NoError(t, err)

		in, f := root{pages: len(separators), sparse: sparse}, fetcher{}
		for range 200 {
			key := []string{prefix, ""}[rng.IntN(8)/7] + word()
			want, _ := slices.BinarySearch(separators, key)
			if got, err := f.searchRoot(r, &in, []byte(key)); got != want || err != nil {
				require.Failf(t, "wrong page", "seed %d: %q is at %d in %q, not %d (%v)", seed, key, want, separators, got, err)
			}
		}
		for i, want := range separators {
			got, err := f.rootSeparator(r, &in, i)
			require.NoError(t, err)
			require.Equal(t, want, string(got))
			require.Equal(t, whole.extent(i), in.extent(i))
		}
	}
}

func TestATableWithSparseRootsReadsAsAnyOther(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	m := shape{keys: 400, versions: 3, stemBytes: 3000, valueBytes: 3000, seqStep: 1}.entries(rng)
	fragments := fragmentsOf(m, rng)
	data := write(t, S2, m, fragments...)
	r, _ := openCramped(t, data, newCache(t))
	require.NotNil(t, r.root.sparse)
	require.NotNil(t, r.spanRoot.sparse)
	require.Less(t, 20*r.HeapBytes(), open(t, data, nil).HeapBytes())
	requireReadsAs(t, m, r, rng, 8)
	requireCoversAs(t, fragments, r, rng, 100)
	damage, err := verify(r)
	require.NoError(t, err)
	require.Empty(t, damage)
}

func TestDamageToASparseRootIsFoundAtOpenAndAfterIt(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 0))
	m := shape{keys: 100, versions: 1, stemBytes: 600, valueBytes: 3000, seqStep: 1}.entries(rng)
	data := write(t, S2, m)
	r, _ := openCramped(t, data, nil)
	s := r.root.sparse
	end := s.firstSuffix + int64(s.records[len(s.records)-1].suffixEnd)
	for offset := r.rootStart; offset < end; offset += 1 + (offset-r.rootStart)/200*37 {
		data[offset] ^= 1 << (offset % 8)
		table, _ := cramped(data, nil)
		_, err := Open(table)
		require.ErrorIs(t, err, kv.ErrCorrupt, "offset %d", offset)
		data[offset] ^= 1 << (offset % 8)
	}

	data[end-1] ^= 1
	_, err := get(new(Lookup), r, m[len(m)-1].Key, kv.MaxSeq)
	require.ErrorIs(t, err, kv.ErrCorrupt)
}

func TestKeysWithALongSharedPrefixStoreItSeldom(t *testing.T) {
	for _, keyBytes := range []int{1500, 4000, 60 << 10} {
		var m model
		for i := range 80 {
			m = append(m, entry(fmt.Sprintf("%0*d", keyBytes, i), 1, []byte("value")))
		}
		data := write(t, None, m)
		require.Less(t, len(data), len(m)*keyBytes/3, "keys of %d bytes", keyBytes)
		requireWhole(t, m, data)
	}
}

func TestALookupSkipsTheBlocksOfNewerVersions(t *testing.T) {
	const versions = 3000
	var m model
	for seq := uint64(versions); seq > 0; seq-- {
		m = append(m, entry("hot", seq, make([]byte, 100)))
	}
	m = append(m, entry("later", 1, nil))
	r, file := openCramped(t, write(t, None, m), nil)
	var l Lookup
	for seq := range uint64(versions + 1) {
		file.reads = 0
		e, err := get(&l, r, []byte("hot"), seq)
		requireEntry(t, m.get([]byte("hot"), seq), e, err)
		require.Less(t, file.reads, 35, "of 160 blocks")
	}
}

// churn replaces all that a small cache holds, if no reader has it pinned.
func churn(c *Cache) (cached int) {
	const pages = 400
	page := bytes.Repeat([]byte{0xff}, pageBytes)
	first := c.pages().Reserve(pages)
	for id := first; id < first+pages; id++ {
		pin := c.pages().Pin()
		pin.Put(id, cache.Metadata, page)
		if pin.Get(id, 0) != nil {
			cached++
		}
		pin.Release()
	}
	return cached
}

func TestTheCacheReusesItsMemoryDuringEveryReadOfAFile(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 0))
	m := shape{keys: 30, versions: 40, stemBytes: 300, valueBytes: 300, seqStep: 1}.entries(rng)
	fragments := fragmentsOf(m, rng)
	c := newCache(t)
	r, file := openCramped(t, write(t, S2, m, fragments...), c)
	file.onRead = func() {
		if file.reads%4 == 0 { // The other reads leave pages to be found in the cache.
			require.Greater(t, churn(c), 300)
		}
	}
	requireReadsAs(t, m, r, rng, 2)
	requireCoversAs(t, fragments, r, rng, 30)
	_, err := r.Share(m[len(m)/2].Key)
	require.NoError(t, err)
}

func TestAFoundEntryOutlivesTheReadsOfDeleted(t *testing.T) {
	c := newCache(t)
	m := model{entry("key", 2, []byte("value"))}
	r, file := openCramped(t, write(t, S2, m, fragment("a", "z", 1)), c)
	var l Lookup
	_, err := get(&l, r, m[0].Key, kv.MaxSeq)
	require.NoError(t, err)

	file.onRead = func() { churn(c) }
	l.Begin(c, m[0].Key, bloom.Sum(m[0].Key), kv.MaxSeq)
	defer l.End()
	e, err := l.In(r)
	require.NoError(t, err)
	_, err = l.Deleted(r)
	requireEntry(t, &m[0], e, err)
}
