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
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/kv"
)

func fragment(start, end string, seqs ...uint64) kv.Fragment {
	return kv.Fragment{Start: []byte(start), End: []byte(end), Seqs: seqs}
}

// fragmentsOf makes bounds of the keys of m, and numbers of its versions.
func fragmentsOf(m model, rng *rand.Rand) (all []kv.Fragment) {
	var f kv.Fragment
	for _, e := range m {
		if f.Start == nil || !bytes.Equal(e.Key, f.Start) {
			if f.End = e.Key; f.Seqs != nil && (all == nil || rng.IntN(3) > 0) {
				all = append(all, f)
			}
			f = kv.Fragment{Start: e.Key}
		}
		f.Seqs = append(f.Seqs, e.Seq)
	}
	return all
}

// newestOver is Cover without a search.
func newestOver(fragments []kv.Fragment, key []byte, seq uint64) kv.Span {
	for _, f := range fragments {
		if bytes.Compare(f.Start, key) <= 0 && bytes.Compare(key, f.End) < 0 {
			if i := slices.IndexFunc(f.Seqs, func(s uint64) bool { return s <= seq }); i >= 0 {
				return kv.Span{Start: f.Start, End: f.End, Seq: f.Seqs[i]}
			}
		}
	}
	return kv.Span{}
}

func deleted(l *Lookup, r *Reader, key []byte, seq uint64) (uint64, error) {
	l.Begin(r.cache, key, bloom.Sum(key), seq)
	defer l.End()
	return l.Deleted(r)
}

// requireCoversAs asks about keys and numbers at and beside those of the fragments.
func requireCoversAs(t *testing.T, fragments []kv.Fragment, r *Reader, rng *rand.Rand, probes int) {
	var bounds model
	for _, f := range fragments {
		seq := f.Seqs[rng.IntN(len(f.Seqs))]
		bounds = append(bounds, kv.Entry{Key: f.Start, Seq: seq}, kv.Entry{Key: f.End, Seq: seq})
	}
	var ranges SpanReader
	var l Lookup
	for range probes {
		key, seq := bounds.probe(rng)
		want := newestOver(fragments, key, seq)
		c, err := ranges.Cover(r, key, seq)
		require.NoError(t, err)
		require.True(t, c.Seq == want.Seq && bytes.Equal(c.Start, want.Start) && bytes.Equal(c.End, want.End), "%.40q at %d", key, seq)
		require.True(t, bytes.Compare(c.Since, key) <= 0 && kv.Below(key, c.Until), "%.40q is outside its cover", key)
		next := bounds.entry(bounds.search(kv.After(c.Since)))
		require.True(t, next == nil || !kv.Below(next.Key, c.Until), "the cover of %.40q crosses a bound", key)

		got, err := deleted(&l, r, key, seq)
		require.NoError(t, err)
		require.Equal(t, want.Seq, got)
	}
}

func TestRangeDeletesReadAsAListOfFragments(t *testing.T) {
	for name, c := range map[string]struct {
		shape
		spanPages int // at least
	}{
		"a few":            {shape: shape{keys: 4, versions: 2, seqStep: 1}, spanPages: 1},
		"many":             {shape: shape{keys: 1500, versions: 3, seqStep: kv.MaxSeq / 60}, spanPages: 4},
		"more than a page": {shape: shape{keys: 6, versions: 4000, seqStep: 1 << 20}, spanPages: 2},
		"longest bounds":   {shape: shape{keys: 6, versions: 2, stemBytes: kv.MaxBoundBytes - 8, seqStep: 1}, spanPages: 2},
	} {
		for seed := range uint64(2) {
			t.Run(fmt.Sprintf("%s, seed %d", name, seed), func(t *testing.T) {
				rng := rand.New(rand.NewPCG(seed, 0))
				fragments, m := fragmentsOf(c.entries(rng), rng), model{}
				if seed%2 == 1 { // otherwise the table has no entries
					m = shape{keys: 100, versions: 2, valueBytes: 100, seqStep: 1}.entries(rng)
				}
				data := write(t, S2, m, fragments...)
				for _, cache := range []*Cache{nil, newCache(t)} {
					r := open(t, data, cache)
					require.GreaterOrEqual(t, r.spanRoot.count(), c.spanPages)
					requireCoversAs(t, fragments, r, rng, 100)
					e, err := get(new(Lookup), r, fragments[0].Start, kv.MaxSeq)
					requireEntry(t, m.get(fragments[0].Start, kv.MaxSeq), e, err)
				}
				requireWhole(t, m, data, fragments...)
			})
		}
	}
}

func TestPropertiesTakeInTheRangeDeletes(t *testing.T) {
	bounds := func(m model, fragments ...kv.Fragment) string {
		p := open(t, write(t, S2, m, fragments...), nil).Properties()
		return fmt.Sprintf("%s..%s, %d..%d, %d entries, %d spans", p.Smallest, p.Largest, p.MinSeq, p.MaxSeq, p.Entries, p.Spans)
	}
	m := model{entry("c", 4, nil), entry("f", 6, nil)}
	require.Equal(t, "a..x, 2..9, 2 entries, 3 spans", bounds(m, fragment("a", "b", 9, 2), fragment("w", "x", 5)))
	require.Equal(t, "c..f, 4..6, 2 entries, 1 spans", bounds(m, fragment("d", "e", 5)))
	require.Equal(t, "..g, 5..5, 0 entries, 1 spans", bounds(nil, fragment("", "g\x00", 5)), "an end just after a key counts as the key")
}

func TestWriterRefusesABadFragmentAndAllThatFollows(t *testing.T) {
	for name, bad := range map[string]kv.Fragment{
		"overlap":      fragment("c", "e", 1),
		"empty":        fragment("e", "e", 1),
		"no end":       {Start: []byte("e"), Seqs: []uint64{1}},
		"long end":     fragment("e", "f"+string(make([]byte, kv.MaxBoundBytes)), 1),
		"no seqs":      fragment("e", "f"),
		"seq zero":     fragment("e", "f", 1, 0),
		"seq twice":    fragment("e", "f", 2, 2),
		"seq too high": fragment("e", "f", kv.MaxSeq+1),
	} {
		w := NewWriter(io.Discard, WriterOptions{ID: testID})
		require.NoError(t, w.AddFragment(fragment("b", "d", 1)))
		refusal := w.AddFragment(bad)
		require.Error(t, refusal, name)
		require.Equal(t, refusal, w.AddFragment(fragment("y", "z", 1)), name)
		_, err := w.Finish()
		require.Equal(t, refusal, err, name)
	}
}

// pagedSpans returns a small table with a span page for each fragment.
func pagedSpans(t testing.TB, fragments ...kv.Fragment) []byte {
	var file bytes.Buffer
	w := NewWriter(&file, WriterOptions{ID: testID, Compression: None})
	require.NoError(t, w.Add(new(entry("k", 1, nil))))
	for _, f := range fragments {
		require.NoError(t, w.AddFragment(f))
		w.spans.finishPage()
	}
	_, err := w.Finish()
	require.NoError(t, err)
	return file.Bytes()
}

func TestSpanPagesHaveTheDocumentedLayout(t *testing.T) {
	data := pagedSpans(t, fragment("a", "b", 9, 2), fragment("d", "e", 5))
	for i, want := range []string{
		"\x52" + "\x02\x00\x00\x00" + "\x0c\x00\x00\x00\x11\x00\x00\x00" + "\x01a\x02\x09\x02" + "\x01b\x00",
		"\x52" + "\x03\x00\x00\x00" + "\x10\x00\x00\x00\x13\x00\x00\x00\x17\x00\x00\x00" + "\x01b\x00" + "\x01d\x01\x05" + "\x01e\x00",
	} {
		x := frames(data)[1+i]
		require.Equal(t, want, string(data[x.Start+frame.HeaderBytes-1:x.End]))
	}
}

func TestBadByteAmongRangeDeletesIsFoundAndNeverUncoversAKey(t *testing.T) {
	fragments := []kv.Fragment{fragment("a", "b", 9, 2), fragment("b", "c", 3), fragment("d", "e", 5)}
	good := pagedSpans(t, fragments...)
	for lost, x := range frames(good)[1 : len(fragments)+2] { // the pages, then their root
		for offset := x.Start; offset < x.End; offset++ {
			bad := bytes.Clone(good)
			bad[offset] ^= 1 << (offset % 8)
			_, _, result := salvage(t, bad)
			intact := slices.Delete(slices.Clone(fragments), lost, min(lost+1, len(fragments)))
			require.Equal(t, Salvaged{Finished: true, EndsInGap: true, Fragments: intact}, result)

			want := &kv.CorruptError{File: testName, Offset: x.Start, Reason: "checksum mismatch"}
			r, err := Open(tableOf(bad, nil))
			if lost == len(fragments) {
				require.Equal(t, want, err)
				continue
			}
			damage, err := verify(r)
			require.NoError(t, err)
			require.Equal(t, []error{want}, damage)
			var l Lookup
			for _, i := range []int{0, 1, 2, 1, 0} {
				if seq, err := deleted(&l, r, fragments[i].Start, kv.MaxSeq); i == lost {
					require.Equal(t, want, err)
				} else {
					require.Equal(t, fragments[i].Seqs[0], seq)
				}
			}
		}
	}
}

func TestLoadedTableTakesItsSequenceNumberFromItsReader(t *testing.T) {
	const load, seq = 77, kv.MaxSeq - 1
	var file bytes.Buffer
	w, m := NewWriter(&file, WriterOptions{ID: testID, LoadID: load}), numbered(300, 50)
	for i := range m {
		m[i].Seq = 1
		require.NoError(t, w.Add(&m[i]))
		m[i].Seq = seq
	}
	_, err := w.Finish()
	require.NoError(t, err)

	table := tableOf(file.Bytes(), newCache(t))
	table.Seq = seq
	r, err := Open(table)
	require.NoError(t, err)
	require.Equal(t, m.properties(), r.Properties())
	requireReadsAs(t, m, r, rand.New(rand.NewPCG(1, 0)), 4)
	damage, err := verify(r)
	require.NoError(t, err)
	require.Empty(t, damage)
	var saved model
	_, err = Salvage(table, func(e *kv.Entry, _ bool) error {
		saved = append(saved, own(e))
		return nil
	})
	require.NoError(t, err)
	require.Equal(t, m, saved)

	for range 2 { // from the header, and then from the footer
		_, got, err := Identify(table)
		require.NoError(t, err)
		require.Equal(t, uint64(load), got)
		file.Bytes()[0] = 0
	}
}

func TestShareAndKeyAtFollowTheData(t *testing.T) {
	m := numbered(600, pageBytes/2)
	r := open(t, write(t, None, m, fragment("a", "b", 1)), nil)
	require.Greater(t, r.root.count(), 1)
	for i := 0; i < len(m); i += 7 {
		want := float64(i) / float64(len(m))
		share, err := r.Share(m[i].Key)
		require.NoError(t, err)
		require.InDelta(t, want, share, 0.005)
		key, err := r.KeyAt(want)
		require.NoError(t, err)
		require.InDelta(t, i, m.search(key), 2)
	}
	for _, r := range []*Reader{r, open(t, write(t, None, nil, fragment("a", "b", 1)), nil)} {
		share, err := r.Share([]byte("z"))
		require.NoError(t, err)
		require.Equal(t, 1.0, share)
		key, err := r.KeyAt(1)
		require.NoError(t, err)
		require.Equal(t, r.Properties().Largest, key)
	}
}
