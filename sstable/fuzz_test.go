package sstable

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// appendSealed appends to a file a frame with a valid length and checksum.
func appendSealed(file []byte, roleAndCompression byte, body []byte) []byte {
	covered := append(append(binary.LittleEndian.AppendUint32(nil, uint32(len(body))), roleAndCompression), body...)
	sum := wire.Checksum(wire.Place(testID, int64(len(file))), covered)
	return append(binary.LittleEndian.AppendUint32(file, sum), covered...)
}

func blockOf(newerSeq uint64, entries ...kv.Entry) []byte {
	b := blockBuilder{newerSeq: newerSeq}
	var previous []byte
	for _, e := range entries {
		b.add(&e, sharedPrefix(previous, e.Key))
		previous = e.Key
	}
	return b.finish(nil)
}

// parts are the payloads of a table, which need not make sense. Those left empty
// are made to suit the blocks.
type parts struct {
	blocks             [][]byte
	label              *Compression // what the blocks claim to be; nil for None
	filter, page, root []byte
	spans              [][]byte // pages
	spanRoot           []byte
	fields             []byte // come after the properties, and so override them
}

// seal returns a table in which every checksum, length and header is valid.
func (p parts) seal() []byte {
	file := format.AppendHeader(nil, wire.Header{ID: testID})
	add := func(r frame.Role, c Compression, payload, otherwise []byte) frame.Extent {
		if len(payload) == 0 {
			payload = otherwise
		}
		start := int64(len(file))
		file = appendSealed(file, byte(r)<<4|byte(c), payload)
		return frame.Extent{Start: start, End: int64(len(file))}
	}
	if p.label == nil {
		p.label = new(None)
	}
	var seen tally
	var page, root indexBuilder
	for _, data := range p.blocks {
		var b block
		var u unpacked
		if len(data) > 0 && b.parse(data, 0) == len(data) && u.unpackAll(&b) {
			for i := range u.entries {
				e := &u.entries[i]
				if shared, sameKey, err := seen.check(e); err == nil {
					seen.add(e, shared, sameKey)
				}
			}
		}
		page.add(seen.Largest, add(frame.Data, *p.label, data, nil))
	}
	var spanRoot indexBuilder
	for _, data := range p.spans {
		var end []byte
		if fragments, ok := spanPage(data).fragments(); ok {
			end = spanPage(data).end()
			for _, f := range fragments {
				_ = seen.addFragment(f) // Verify must object to one that is refused
			}
		}
		spanRoot.add(end, add(frame.Spans, None, data, nil))
	}
	spanRootStart := uint64(len(file))
	if len(p.spans) > 0 {
		add(frame.Index, None, p.spanRoot, spanRoot.finish())
		seen.spans.Spans, seen.spans.MinSeq = max(seen.spans.Spans, 1), max(seen.spans.MinSeq, 1)
	}
	if seen.Entries == 0 {
		seen.add(new(entry("", 1, nil)), 0, false)
	}
	filter := add(frame.Filter, None, p.filter, bytes.Repeat([]byte{0xff}, bloom.LineBytes))
	root.add(seen.Largest, add(frame.Index, None, p.page, page.finish()))
	rootStart := add(frame.Index, None, p.root, root.finish()).Start

	record := wire.AppendField(nil, tagSummary, wire.AppendProperties(nil, seen.total()))
	record = wire.AppendField(record, tagLayout,
		wire.AppendUvarints(nil, uint64(filter.Start), 1, uint64(rootStart), maxBlockPages, spanRootStart))
	props := add(frame.Properties, None, append(record, p.fields...), nil)
	return format.AppendHeader(file, wire.Header{ID: testID, Fields: [2]uint64{uint64(props.Start), 0}})
}

func allocatedBytes(fn func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	fn()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func requireFormatError(t *testing.T, err error) {
	if err != nil && !errors.Is(err, kv.ErrCorrupt) {
		require.ErrorIs(t, err, kv.ErrNewerFormat)
	}
}

// readEveryWay runs each reader over any bytes, and reports whether Verify
// passes them.
func readEveryWay(t *testing.T, data []byte, cache *Cache) (sound bool) {
	keys := [][]byte{nil, []byte("key00001"), {0xff}}
	saved, err := Salvage(tableOf(data, nil), func(e *kv.Entry, _ bool) error {
		if len(keys) < 24 {
			keys = append(keys, bytes.Clone(e.Key))
		}
		return nil
	})
	require.NoError(t, err)
	for _, f := range saved.Fragments[:min(len(saved.Fragments), 8)] {
		keys = append(keys, f.Start, f.End)
	}
	r, err := Open(tableOf(data, cache))
	if requireFormatError(t, err); err != nil {
		return false
	}
	var l Lookup
	var c Cursor
	var ranges SpanReader
	for _, seq := range []uint64{kv.MaxSeq, r.props.MinSeq} {
		c.Reset(r, seq)
		for e := c.SeekGE(nil); e != nil; e = c.Next() {
			require.LessOrEqual(t, e.Seq, seq)
		}
		requireFormatError(t, c.Err())
		for e := c.Last(); e != nil; e = c.Prev() {
			require.True(t, e.Valid())
		}
		requireFormatError(t, c.Err())
		for _, key := range keys {
			c.SeekLT(key)
			requireFormatError(t, c.Err())
			l.Begin(cache, key, bloom.Sum(key), seq)
			_, err := l.In(r)
			l.End()
			requireFormatError(t, err)
			_, err = deleted(&l, r, key, seq)
			requireFormatError(t, err)
			cover, err := ranges.Cover(r, key, seq)
			requireFormatError(t, err)
			require.True(t, kv.Below(key, cover.Until), "a walk over the covers would never end")
			_, err = r.Share(key)
			requireFormatError(t, err)
		}
	}
	_, err = r.KeyAt(0.5)
	requireFormatError(t, err)
	damage, err := verify(r)
	requireFormatError(t, err)
	return err == nil && len(damage) == 0
}

// checkAnyTable bounds the memory for reading data and, if Verify passes it,
// holds it to all that is asked of a table from a Writer.
func checkAnyTable(t *testing.T, data []byte, cache *Cache) {
	var sound bool
	allocated := allocatedBytes(func() { sound = readEveryWay(t, data, cache) })
	require.Less(t, allocated, 32<<20+8<<10*uint64(len(data)))
	if sound {
		r := open(t, data, cache)
		m, err := scan(r, kv.AllVersions)
		require.NoError(t, err)
		rng := rand.New(rand.NewPCG(1, 0))
		if len(m) > 0 {
			requireReadsAs(t, m, r, rng, 1)
		}
		if _, _, saved := salvage(t, data); r.props.Spans > 0 {
			requireCoversAs(t, saved.Fragments, r, rng, 25)
		}
	}
}

// FuzzParts mutates payloads, which may change size: the rest is built round them.
func FuzzParts(f *testing.F) {
	m := numbered(18, 2)
	first, second := blockOf(0, m...), blockOf(18, entry("key00017", 3, nil), entry("l", 1, make([]byte, 200)))
	data := parts{blocks: [][]byte{first, second}}.seal()
	payload := func(i int) []byte { x := frames(data)[i]; return data[x.Start+frame.HeaderBytes : x.End] }
	var none []byte
	f.Add(first, second, byte(None), none, none, none)
	f.Add(first, second, byte(None), payload(3), payload(4), payload(5))
	for _, c := range []Compression{S2, Zstd} {
		packed := new(frame.Maker).Append(nil, 0, frame.Data, frame.Codec(c), blockOf(0, numbered(3, 100)...))[frame.HeaderBytes:]
		f.Add(packed, wire.AppendUvarints(nil, kv.MaxValueBytes), byte(c), none, none, none)
	}
	cache := newCache(f)
	f.Fuzz(func(t *testing.T, first, second []byte, label byte, page, root, fields []byte) {
		p := parts{blocks: [][]byte{first, second}, label: new(Compression(label % 4)), page: page, root: root, fields: fields}
		checkAnyTable(t, p.seal(), cache)
	})
}

// FuzzSpans does the same for two span pages and their root.
func FuzzSpans(f *testing.F) {
	data := pagedSpans(f, fragment("a", "b", 300, 2), fragment("d", "e\x00", 5))
	payload := func(i int) []byte { x := frames(data)[i]; return data[x.Start+frame.HeaderBytes : x.End] }
	f.Add(payload(1), payload(2), []byte{})
	f.Add(payload(2), payload(1), []byte{})
	f.Add(payload(1), payload(2), payload(3))
	cache, blocks := newCache(f), [][]byte{payload(0)}
	require.Equal(f, data[:frames(data)[3].End], parts{blocks: blocks, spans: [][]byte{payload(1), payload(2)}}.seal()[:frames(data)[3].End])
	f.Fuzz(func(t *testing.T, first, second, root []byte) {
		checkAnyTable(t, parts{blocks: blocks, spans: [][]byte{first, second}, spanRoot: root}.seal(), cache)
	})
}

// FuzzFile mutates whole tables, with enough blocks for reading ahead and for
// several index pages, and then repairs the checksums and the headers.
func FuzzFile(f *testing.F) {
	for _, c := range []Compression{S2, Zstd} {
		f.Add(write(f, c, numbered(9, c.blockPages()*pageBytes*3/4)))
	}
	f.Add(write(f, None, numbered(20, 3)))
	f.Add(write(f, None, nil, fragment("", "a", 2, 1), fragment("a", "b", 2), fragment("c", "d", 1)))
	f.Add(pagedSpans(f, fragment("a", "b", 9, 2), fragment("b", "c", 3), fragment("d", "e", 5)))
	var file bytes.Buffer
	w := NewWriter(&file, WriterOptions{ID: testID})
	for i := range uint64(8) { // a page is cut at every other block, to keep the file small
		require.NoError(f, w.Add(new(entry(string(rune('a'+i/5)), 9-i, make([]byte, pageBytes)))))
		if i > 0 && i%2 == 0 {
			w.pages = append(w.pages, w.page.finish())
		}
	}
	_, err := w.Finish()
	require.NoError(f, err)
	f.Add(file.Bytes())

	cache := newCache(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		if len(data) >= 2*wire.HeaderBytes {
			sealed, last := format.AppendHeader(nil, wire.Header{ID: testID}), len(data)-wire.FooterBytes
			for _, x := range frames(data) {
				sealed = appendSealed(sealed, data[x.Start+frame.HeaderBytes-1], data[x.Start+frame.HeaderBytes:x.End])
			}
			sealed = append(sealed, data[len(sealed):last]...)
			data = format.AppendHeader(sealed, wire.Header{ID: testID, Fields: [2]uint64{binary.LittleEndian.Uint64(data[last+20:]), 0}})
		}
		checkAnyTable(t, data, cache)
	})
}
