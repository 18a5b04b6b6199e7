package batch

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/memtable"
)

func build(ops ...kv.Entry) Batch {
	var b Batch
	for _, op := range ops {
		b.Add(op.Kind, op.Key, op.Value)
	}
	return b
}

func sample() Batch {
	return build(
		kv.Entry{Kind: kv.Put, Key: []byte("a"), Value: []byte("one")},
		kv.Entry{Kind: kv.Delete, Key: []byte("bc")},
		kv.Entry{Kind: kv.Put},
	)
}

// applied returns what b adds to a memtable, in the order of the writes.
func applied(t *testing.T, b *Batch, seq uint64) []kv.Entry {
	mem, err := memtable.New(memtable.Options{Bytes: 64 << 10, Reserve: b.Load})
	require.NoError(t, err)
	defer mem.Free()
	b.Apply(mem, seq)
	require.Equal(t, b.Entries, mem.Len())

	entries := make([]kv.Entry, b.Entries)
	var c memtable.Cursor
	c.Reset(mem, kv.AllVersions)
	for e := c.SeekGE(nil); e != nil; e = c.Next() {
		own := *e
		own.Key, own.Value = append([]byte{}, e.Key...), append([]byte{}, e.Value...)
		entries[e.Seq-seq] = own
	}
	return entries
}

func TestBatchHasTheDocumentedLayout(t *testing.T) {
	require.Equal(t, "\x01\x01a\x03one"+"\x00\x02bc"+"\x01\x00\x00", string(sample().Data))
}

func TestJoinedBatchesParseAndApplyAsOne(t *testing.T) {
	const firstSeq = 1000
	var joined Batch
	for seed := range uint64(40) {
		rng := rand.New(rand.NewPCG(seed, 0))
		blob := func() []byte {
			sizes := []int{0, 1, 1, 2, 127, 128, kv.MaxKeyBytes}
			return bytes.Repeat([]byte{byte(rng.IntN(3))}, sizes[rng.IntN(len(sizes))])
		}
		ops := make([]kv.Entry, 1+rng.IntN(1+int(seed)))
		for i := range ops {
			ops[i] = kv.Entry{Kind: kv.Delete, Key: blob(), Value: []byte{}, Seq: firstSeq + uint64(i)}
			if rng.IntN(2) == 0 {
				ops[i].Kind, ops[i].Value = kv.Put, blob()
			}
		}
		joined.Reset()
		for part := range slices.Chunk(ops, 1+rng.IntN(4)) {
			joined.Join(new(build(part...)))
		}
		parsed, err := Parse(joined.Data)
		require.NoError(t, err, "seed %d", seed)
		require.Equal(t, joined, parsed, "seed %d", seed)
		require.Equal(t, slices.ContainsFunc(ops, func(e kv.Entry) bool { return e.Kind == kv.Put }), parsed.HasPuts)
		require.Equal(t, ops, applied(t, &parsed, firstSeq), "seed %d", seed)
	}
}

func TestBatchCutInsideAnOperationIsMalformed(t *testing.T) {
	data := sample().Data
	for n := range data {
		if _, err := Parse(data[:n]); n == 0 || n == 7 || n == 11 {
			require.NoError(t, err)
		} else {
			require.ErrorIs(t, err, ErrMalformed, "%d bytes", n)
		}
	}
}

func TestKeyOverTheLimitIsMalformed(t *testing.T) {
	_, err := Parse(build(kv.Entry{Kind: kv.Delete, Key: make([]byte, kv.MaxKeyBytes+1)}).Data)
	require.ErrorIs(t, err, ErrMalformed)
}

func TestUnknownKindIsANewerFormatWhateverFollowsIt(t *testing.T) {
	for _, rest := range []string{"", "\x01k\x01v", "\xff\xff"} {
		_, err := Parse(append(sample().Data, "\x0f"+rest...))
		require.ErrorIs(t, err, kv.ErrNewerFormat)
	}
}

// FuzzParse checks that whatever parses fits the memtable that its totals ask
// for, and means the same when it is encoded again.
func FuzzParse(f *testing.F) {
	f.Add(sample().Data)
	f.Add(build(kv.Entry{Kind: kv.Put, Key: make([]byte, 200), Value: make([]byte, 300)}).Data)
	f.Add([]byte("\x01\x00\xff\xff\xff\xff\x01"))
	f.Fuzz(func(t *testing.T, data []byte) {
		b, err := Parse(data)
		if err != nil {
			require.Contains(t, []error{ErrMalformed, kv.ErrNewerFormat}, err)
			return
		}
		require.LessOrEqual(t, b.Bytes+2*int64(b.Entries), int64(len(data)))
		ops := applied(t, &b, 1)
		again := build(ops...)
		require.Equal(t, b.Load, again.Load)
		require.Equal(t, ops, applied(t, &again, 1))
	})
}
