package sstable

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"sort"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/kv"
)

const (
	testID   = 0x1234567890abcdef
	testName = "test.sst"
)

var compressions = []Compression{S2, Zstd, None}

// entry makes every entry of these tests. A nil value makes a tombstone.
func entry(key string, seq uint64, value []byte) kv.Entry {
	if value == nil {
		return kv.Entry{Key: []byte(key), Value: []byte{}, Seq: seq, Kind: kv.Delete}
	}
	return kv.Entry{Key: []byte(key), Value: value, Seq: seq, Kind: kv.Put}
}

// own copies an entry out of a reader's buffers.
func own(e *kv.Entry) kv.Entry {
	c := *e
	c.Key, c.Value = append([]byte{}, e.Key...), append([]byte{}, e.Value...)
	return c
}

func write(t testing.TB, c Compression, entries []kv.Entry, fragments ...kv.Fragment) []byte {
	var file bytes.Buffer
	w := NewWriter(&file, WriterOptions{ID: testID, Compression: c})
	for i := range entries {
		require.NoError(t, w.Add(&entries[i]))
	}
	for _, f := range fragments {
		require.NoError(t, w.AddFragment(f))
	}
	_, err := w.Finish()
	require.NoError(t, err)
	require.Equal(t, int64(file.Len()), w.Size())
	return file.Bytes()
}

func tableOf(data []byte, cache *Cache) Table {
	return Table{File: bytes.NewReader(data), Size: int64(len(data)), Name: testName, ID: testID, Cache: cache}
}

func open(t testing.TB, data []byte, cache *Cache) *Reader {
	r, err := Open(tableOf(data, cache))
	require.NoError(t, err)
	return r
}

// newCache returns the smallest cache, which evicts often.
func newCache(t testing.TB) *Cache {
	cache, err := NewCache(0)
	require.NoError(t, err)
	t.Cleanup(cache.Close)
	return cache
}

func get(l *Lookup, r *Reader, key []byte, seq uint64) (*kv.Entry, error) {
	l.Begin(r.cache, key, bloom.Sum(key), seq)
	defer l.End()
	e, err := l.In(r)
	if e != nil {
		e = new(own(e))
	}
	return e, err
}

func scan(r *Reader, seq uint64) (model, error) {
	var c Cursor
	c.Reset(r, seq)
	entries := model{}
	for e := c.SeekGE(nil); e != nil; e = c.Next() {
		entries = append(entries, own(e))
	}
	return entries, c.Err()
}

func verify(r *Reader) (damage []error, err error) {
	err = r.Verify(context.Background(), func(err error) { damage = append(damage, err) })
	return damage, err
}

// A model is the simple version of a table: its entries, in order.
type model []kv.Entry

// at returns what a cursor that reads at seq yields.
func (m model) at(seq uint64) model {
	seen := model{}
	for _, e := range m {
		if e.Seq <= seq && (len(seen) == 0 || !bytes.Equal(seen[len(seen)-1].Key, e.Key)) {
			seen = append(seen, e)
		}
	}
	return seen
}

func (m model) search(key []byte) int {
	return sort.Search(len(m), func(i int) bool { return bytes.Compare(m[i].Key, key) >= 0 })
}

func (m model) entry(i int) *kv.Entry {
	if i < 0 || i >= len(m) {
		return nil
	}
	return &m[i]
}

func (m model) get(key []byte, seq uint64) *kv.Entry {
	for i := m.search(key); i < len(m) && bytes.Equal(m[i].Key, key); i++ {
		if m[i].Seq <= seq {
			return &m[i]
		}
	}
	return nil
}

// requireEntry spares the many calls that pass the cost of testify.
func requireEntry(t *testing.T, want, got *kv.Entry, err error) {
	if got != nil {
		got = new(own(got))
	}
	if err != nil || !reflect.DeepEqual(want, got) {
		t.Helper()
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

// A shape describes random entries.
type shape struct {
	keys, versions int // versions is the most that a key has
	stemBytes      int // of a few long prefixes, which make separators long
	valueBytes     int
	seqStep        uint64
}

func (s shape) entries(rng *rand.Rand) model {
	keys := []string{""}
	for range s.keys {
		key := bytes.Repeat([]byte{"\x00k\xff"[rng.IntN(3)]}, s.stemBytes)
		for range rng.IntN(9) {
			key = append(key, "\x00\x01ab\xfe\xff"[rng.IntN(6)])
		}
		keys = append(keys, string(key))
	}
	slices.Sort(keys)
	var m model
	for _, key := range slices.Compact(keys) {
		versions := 1 + rng.IntN(s.versions)
		for seq := uint64(2*s.versions+rng.IntN(50)) * s.seqStep; versions > 0; versions-- {
			var value []byte
			if rng.IntN(8) > 0 {
				value = make([]byte, rng.IntN(s.valueBytes+1))
				for i := range len(value) >> rng.IntN(4) { // some compress and some do not
					value[i] = byte(rng.Uint32())
				}
			}
			e := entry(key, seq, value)
			if len(value) >= kv.ExpiryBytes {
				e.Kind += kv.Kind(seq % 4)
			}
			m = append(m, e)
			seq -= s.seqStep * (1 + rng.Uint64N(2))
		}
	}
	return m
}

// probe returns a key and a sequence number at or beside those of an entry.
func (m model) probe(rng *rand.Rand) ([]byte, uint64) {
	e := m[rng.IntN(len(m))]
	key := bytes.Clone(e.Key)
	switch n := len(key); rng.IntN(8) {
	case 0:
		key = append(key, 0)
	case 1:
		key = key[:rng.IntN(n+1)]
	case 2:
		key = append(key[:max(n-1, 0)], byte(rng.Uint32()))
	case 3:
		return key, kv.MaxSeq
	}
	return key, min(e.Seq-1+rng.Uint64N(3), kv.MaxSeq)
}

// requireReadsAs holds lookups and a wandering cursor to the model.
func requireReadsAs(t *testing.T, m model, r *Reader, rng *rand.Rand, rounds int) {
	var l Lookup
	var c Cursor
	for range rounds {
		_, seq := m.probe(rng)
		visible := m.at(seq)
		c.Reset(r, seq)
		for range 25 {
			key, keySeq := m.probe(rng)
			e, err := get(&l, r, key, keySeq)
			requireEntry(t, m.get(key, keySeq), e, err)

			i := visible.search(key)
			switch rng.IntN(5) {
			case 0:
				e, i = c.Last(), len(visible)-1
			case 1, 2:
				e, i = c.SeekLT(key), i-1
			default:
				e = c.SeekGE(key)
			}
			requireEntry(t, visible.entry(i), e, c.Err())
			forward := rng.IntN(2) == 0
			for steps := 1 << rng.IntN(7); steps > 0 && e != nil; steps-- {
				if forward = forward != (rng.IntN(12) == 0); forward {
					e, i = c.Next(), i+1
				} else {
					e, i = c.Prev(), i-1
				}
				requireEntry(t, visible.entry(i), e, c.Err())
			}
		}
	}
}

func (m model) properties() kv.Properties {
	p := kv.Properties{
		Smallest: m[0].Key, Largest: m[len(m)-1].Key, MinSeq: kv.MaxSeq,
		Entries: int64(len(m)), Keys: int64(len(m.at(kv.MaxSeq))),
	}
	for _, e := range m {
		p.MinSeq, p.MaxSeq = min(p.MinSeq, e.Seq), max(p.MaxSeq, e.Seq)
		if p.RawBytes += int64(len(e.Key) + len(e.Value)); e.Kind == kv.Delete {
			p.Deletes++
		}
	}
	return p
}

func TestTableReadsAsASortedSlice(t *testing.T) {
	for name, c := range map[string]struct {
		shape
		indexPages int // at least
	}{
		"only the empty key": {shape: shape{versions: 1, seqStep: 1}},
		"tiny entries":       {shape: shape{keys: 4000, versions: 2, valueBytes: 3, seqStep: 1}},
		"high seqs":          {shape: shape{keys: 300, versions: 5, valueBytes: 200, seqStep: kv.MaxSeq / 60}},
		"many versions":      {shape: shape{keys: 8, versions: 700, valueBytes: 30, seqStep: 1}},
		"large values":       {shape: shape{keys: 60, versions: 8, valueBytes: 12000, seqStep: 1}, indexPages: 2},
		"versions over pages": {
			shape: shape{keys: 24, versions: 200, stemBytes: 2500, valueBytes: 9000, seqStep: 1}, indexPages: 10,
		},
		"longest keys": {
			shape: shape{keys: 40, versions: 2, stemBytes: kv.MaxKeyBytes - 8, valueBytes: 9, seqStep: 1}, indexPages: 2,
		},
	} {
		for _, compression := range compressions {
			if testing.Short() && c.indexPages >= 10 && compression != S2 {
				continue // So many pages take megabytes of entries.
			}
			seed := 1 + uint64(compression)
			t.Run(fmt.Sprintf("%s, compression %d, seed %d", name, compression, seed), func(t *testing.T) {
				t.Parallel()
				rng := rand.New(rand.NewPCG(seed, 0))
				m := c.entries(rng)
				data := write(t, compression, m)
				for _, cache := range []*Cache{nil, newCache(t)} {
					r := open(t, data, cache)
					require.GreaterOrEqual(t, r.root.count(), c.indexPages)
					require.Equal(t, m.properties(), r.Properties())
					requireReadsAs(t, m, r, rng, 4)
				}
				requireWhole(t, m, data)
			})
		}
	}
}

// requireWhole checks the readers that go through all of a table.
func requireWhole(t *testing.T, m model, data []byte, fragments ...kv.Fragment) {
	r := open(t, data, nil)
	all, err := scan(r, kv.AllVersions)
	require.NoError(t, err)
	require.Equal(t, m, all)

	var c Cursor
	c.Reset(r, kv.MaxSeq)
	newest := m.at(kv.MaxSeq)
	e := c.Last()
	for i := range slices.Backward(newest) {
		requireEntry(t, &newest[i], e, c.Err())
		e = c.Prev()
	}
	requireEntry(t, nil, e, c.Err())

	damage, err := verify(r)
	require.NoError(t, err)
	require.Empty(t, damage)
	saved, afterDamage, result := salvage(t, data)
	require.Equal(t, m, saved)
	require.Empty(t, afterDamage)
	require.Equal(t, Salvaged{Finished: true, Fragments: fragments}, result)
}

func TestEntriesAtTheLimitsSurvive(t *testing.T) {
	longest := string(bytes.Repeat([]byte{0xff}, kv.MaxKeyBytes))
	m := model{
		entry("", kv.MaxSeq, []byte{}), entry("", 1, nil),
		entry("zeros", 5, make([]byte, maxValueBytes)),
		entry(longest[1:], 2, nil), entry(longest, 4, make([]byte, maxValueBytes)), entry(longest, 3, []byte("old")),
	}
	for _, c := range compressions {
		data := write(t, c, m)
		requireWhole(t, m, data)
		require.Equal(t, c == None, len(data) > 2*maxValueBytes+6*kv.MaxKeyBytes)
	}
}

func TestTablesShareACacheThatClosesUnderTheirReaders(t *testing.T) {
	cache := newCache(t)
	var readers, warm sync.WaitGroup
	for _, c := range compressions {
		rng := rand.New(rand.NewPCG(uint64(c), 0))
		m := shape{keys: 1500, versions: 2, valueBytes: 200, seqStep: 1}.entries(rng)
		r := open(t, write(t, c, m), cache)
		warm.Add(1)
		readers.Go(func() {
			var l Lookup
			for i := range 3000 {
				key, seq := m.probe(rng)
				if e, err := get(&l, r, key, seq); err != nil || !reflect.DeepEqual(m.get(key, seq), e) {
					assert.Fail(t, "wrong answer", "compression %d, key %q: %v, %v", c, key, e, err)
				}
				if i == 2000 {
					warm.Done()
				}
			}
		})
	}
	warm.Wait()
	cache.Close()
	readers.Wait()
}
