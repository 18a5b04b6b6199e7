package compaction

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// A history is writes of any kind, range deletes included, in any order.
type history []kv.Entry

// newest returns the last write to key that is not above seq, or a zero entry.
func (h history) newest(key string, seq uint64) (found kv.Entry) {
	for _, e := range h {
		reaches := string(e.Key) == key
		if e.Kind == kv.DeleteRange {
			reaches = string(e.Key) <= key && kv.Below([]byte(key), e.Span().End)
		}
		if reaches && e.Seq <= seq && e.Seq > found.Seq {
			found = e
		}
	}
	return found
}

func (h history) read(key string, seq uint64, now int64) string {
	if e := h.newest(key, seq); e.Live(now) {
		return string(e.Payload())
	}
	return ""
}

func (o *output) history() history {
	h := slices.Clone(o.entries)
	for _, f := range o.fragments {
		for _, seq := range f.Seqs {
			h = append(h, kv.Entry{Key: f.Start, Value: f.End, Seq: seq, Kind: kv.DeleteRange})
		}
	}
	return h
}

// The last key is beyond where an unbounded range delete ends by default.
var sweptKeys = []string{"", "a", "a\x00", "b", "c", "d", "e", "f", strings.Repeat("\xff", 10)}

const sweptSeqs, sweptTimes = 40, 4

func randomWrite(rng *rand.Rand, seq uint64) kv.Entry {
	i := rng.IntN(len(sweptKeys))
	e := entry(sweptKeys[i], seq, rng.IntN(5) == 0)
	switch rng.IntN(5) {
	case 0:
		e.Kind, e.Value = kv.DeleteRange, nil
		if end := i + 1 + rng.IntN(4); end < len(sweptKeys) {
			e.Value = []byte(sweptKeys[end])
		}
	case 1:
		e.Kind, e.Value = kv.ExpiringPut, fmt.Append(kv.AppendExpiry(nil, 1+rng.Int64N(sweptTimes)), seq)
	}
	return e
}

func newMemtable(t *testing.T) *memtable.Table {
	mem, err := memtable.New(memtable.Options{Reserve: memtable.Load{Entries: sweptSeqs, Bytes: 50 * sweptSeqs}})
	require.NoError(t, err)
	t.Cleanup(mem.Free)
	return mem
}

// randomMerge returns a merge, the writes in its inputs, and those under its output.
func randomMerge(t *testing.T, rng *rand.Rand) (m Merge, inputs, older history) {
	mems := []*memtable.Table{newMemtable(t), newMemtable(t), newMemtable(t)}[rng.IntN(3):]
	firstInput := rng.Uint64N(4)
	for seq := range rng.Uint64N(sweptSeqs) {
		if e := randomWrite(rng, seq+1); seq >= firstInput {
			inputs = append(inputs, e)
			mems[rng.IntN(len(mems))].Add(&e)
		} else if e.Kind != kv.DeleteRange {
			older = append(older, e)
			m.Older = append(m.Older, manifest.Run{sketch{from: string(e.Key), to: string(e.Key)}.table(1)})
		}
	}
	for _, mem := range mems {
		m.AddMemtable(mem, kv.AllVersions)
	}
	for range rng.IntN(4) {
		m.Snapshots = append(m.Snapshots, rng.Uint64N(sweptSeqs))
	}
	slices.Sort(m.Snapshots)
	if m.Now = rng.Int64N(sweptTimes); rng.IntN(3) == 0 {
		m.Start, m.End = []byte(sweptKeys[rng.IntN(4)]), []byte(sweptKeys[4+rng.IntN(4)])
	}
	return m, inputs, older
}

func TestAMergeOfRangeDeletesAndExpiriesChangesNoRead(t *testing.T) {
	seeds.Each(t, 400, func(t *testing.T, rng *rand.Rand) {
		m, inputs, older := randomMerge(t, rng)
		out := collect(t, m)
		kept := out.history()
		before, after := slices.Concat(older, inputs), slices.Concat(older, kept)
		for _, key := range sweptKeys {
			if key < string(m.Start) || !kv.Below([]byte(key), m.End) {
				require.Zero(t, kept.newest(key, kv.MaxSeq), "%q is out of bounds", key)
				continue
			}
			for _, seq := range append(slices.Clone(m.Snapshots), kv.MaxSeq) {
				for now := range int64(sweptTimes + 1) {
					// If the clock steps back, an expired key may stay away.
					if want, got := before.read(key, seq, now), after.read(key, seq, now); want != got && (now >= m.Now || got != "") {
						require.Equal(t, want, got, "%q at %d, time %d", key, seq, now)
					}
				}
				if key < "\xff" && inputs.newest(key, kv.MaxSeq).Seq > seq {
					require.Greater(t, kept.newest(key, kv.MaxSeq).Seq, seq, "a transaction would miss the write to %q", key)
				}
			}
		}
	})
}

func TestAMergeKeepsNoWriteThatIsHiddenExpiredOrHidesNothing(t *testing.T) {
	seeds.Each(t, 400, func(t *testing.T, rng *rand.Rand) {
		m, inputs, older := randomMerge(t, rng)
		out, readers := collect(t, m), append(slices.Clone(m.Snapshots), kv.MaxSeq)
		for _, e := range out.history() {
			view := inputs
			if e.Kind == kv.DeleteRange { // a newer put hides only one of its keys
				view = slices.DeleteFunc(slices.Clone(inputs), func(e kv.Entry) bool { return e.Kind != kv.DeleteRange })
			}
			require.True(t, slices.ContainsFunc(readers, func(seq uint64) bool { return view.newest(string(e.Key), seq).Seq == e.Seq }), "%v", e)
			require.Greater(t, e.Expiry(), m.Now)
			if !e.Kind.HasValue() && e.Seq <= readers[0] {
				require.True(t, slices.ContainsFunc(older, func(o kv.Entry) bool {
					return bytes.Equal(o.Key, e.Key) || e.Kind == kv.DeleteRange && string(e.Key) < string(o.Key) && string(o.Key) <= string(e.Value)
				}), "%v hides nothing", e)
			}
		}
	})
}

func TestAMemtableReadAtASequenceNumberGivesNoLaterRangeDelete(t *testing.T) {
	mem, put := newMemtable(t), entry("a", 1, false)
	mem.Add(&put)
	mem.Add(&kv.Entry{Seq: 2, Kind: kv.DeleteRange})
	var m Merge
	m.AddMemtable(mem, 1)
	require.Equal(t, output{entries: []kv.Entry{put}}, collect(t, m))
}

type brokenRanges struct{ error }

func (b brokenRanges) Cover([]byte, uint64) (kv.Cover, error) { return kv.Cover{}, b.error }

func TestAMergeStopsAtAnErrorOverRangeDeletes(t *testing.T) {
	failure, mem := errors.New("failure"), newMemtable(t)
	mem.Add(&kv.Entry{Seq: 1, Kind: kv.DeleteRange})
	m := Merge{Snapshots: []uint64{0}}
	m.AddMemtable(mem, kv.AllVersions)
	require.ErrorIs(t, m.Run(&output{failure: failure}), failure)

	mem.Add(new(entry("a", 2, false)))
	m.Spans = append(m.Spans, brokenRanges{failure})
	var out output
	require.ErrorIs(t, m.Run(&out), failure)
	require.Zero(t, out)
}
