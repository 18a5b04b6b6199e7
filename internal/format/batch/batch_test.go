package batch

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/memtable"
)

func build(ops ...kv.Entry) Batch {
	var b Batch
	for _, op := range ops {
		if op.Kind == kv.ExpiringPut && op.Valid() {
			b.AddExpiring(op.Key, op.Payload(), op.Expiry())
		} else {
			b.Add(op.Kind, op.Key, op.Value)
		}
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

func newerKinds() Batch {
	var b Batch
	b.AddExpiring([]byte("a"), []byte("one"), 0x0102)
	b.Add(kv.DeleteRange, []byte("b"), []byte("c"))
	b.Add(kv.DeleteRange, nil, nil)
	return b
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
	// A memtable cannot list its range deletes, so it is asked about each.
	var e kv.Entry
	for d, i := (wire.Decoder{Rest: b.Data}), uint64(0); len(d.Rest) > 0; i++ {
		if Next(&d, &e); e.Kind == kv.DeleteRange {
			c, err := mem.Spans().Cover(e.Key, seq+i)
			require.NoError(t, err)
			entries[i] = kv.Entry{Key: append([]byte{}, c.Start...), Value: append([]byte{}, c.End...), Seq: c.Seq, Kind: e.Kind}
		}
	}
	return entries
}

func TestBatchHasTheDocumentedLayout(t *testing.T) {
	require.Equal(t, "\x01\x01a\x03one"+"\x00\x02bc"+"\x01\x00\x00", string(sample().Data))
	require.Equal(t, "\x02\x01a\x0b\x02\x01\x00\x00\x00\x00\x00\x00one"+"\x05\x01b\x01c"+"\x05\x00\x00", string(newerKinds().Data))
	require.Equal(t, memtable.Load{Entries: 3, Bytes: 14, Spans: 2}, newerKinds().Load)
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
			switch op := &ops[i]; rng.IntN(6) {
			case 0, 1:
				op.Kind, op.Value = kv.Put, blob()
			case 2:
				op.Kind, op.Value = kv.ExpiringPut, append(kv.AppendExpiry(nil, int64(rng.Uint64())), blob()...)
			case 3:
				op.Kind, op.Value = kv.DeleteRange, [][]byte{{}, kv.After(op.Key)}[rng.IntN(2)]
			}
		}
		joined.Reset()
		for part := range slices.Chunk(ops, 1+rng.IntN(4)) {
			b := build(part...)
			joined.Data = append(joined.Data, b.Data...)
			joined.Entries += b.Entries
			joined.Bytes += b.Bytes
			joined.Spans += b.Spans
			joined.HasPuts = joined.HasPuts || b.HasPuts
		}
		parsed, err := Parse(joined.Data)
		require.NoError(t, err, "seed %d", seed)
		require.Equal(t, joined, parsed, "seed %d", seed)
		require.Equal(t, slices.ContainsFunc(ops, func(e kv.Entry) bool { return e.Kind == kv.Put || e.Kind == kv.ExpiringPut }), parsed.HasPuts)
		require.Equal(t, ops, applied(t, &parsed, firstSeq), "seed %d", seed)
	}
}

func requireSameByBothPaths(t *testing.T, data []byte) {
	fast, general := wire.Decoder{Rest: data}, wire.Decoder{Rest: data}
	var got, want kv.Entry
	Next(&fast, &got)
	nextOfAnySize(&general, &want)
	require.Equal(t, want, got)
	require.Equal(t, general, fast)
}

func TestBothPathsOfNextAgreeAtEveryBoundaryOfSize(t *testing.T) {
	sizes := []int{0, 1, 2, 127, 128, 129, 255, 256, 1<<14 - 1, 1 << 14, 1<<14 + 128}
	for _, kind := range []kv.Kind{kv.Delete, kv.Put} {
		for _, keyBytes := range sizes[:6] {
			for _, valueBytes := range sizes {
				op := build(kv.Entry{Kind: kind, Key: bytes.Repeat([]byte("k"), keyBytes), Value: bytes.Repeat([]byte("v"), valueBytes)}).Data
				for _, data := range [][]byte{op, op[:1], op[:len(op)-1], slices.Concat(op, op)} {
					requireSameByBothPaths(t, data)
				}
			}
		}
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

func TestOperationThatNoCommitHasIsMalformed(t *testing.T) {
	for name, op := range map[string]kv.Entry{
		"long key":         {Kind: kv.Delete, Key: make([]byte, kv.MaxKeyBytes+1)},
		"long start":       {Kind: kv.DeleteRange, Key: make([]byte, kv.MaxBoundBytes+1)},
		"long end":         {Kind: kv.DeleteRange, Value: make([]byte, kv.MaxBoundBytes+1)},
		"empty range":      {Kind: kv.DeleteRange, Key: []byte("a"), Value: []byte("a")},
		"short expiry":     {Kind: kv.ExpiringPut, Value: make([]byte, kv.ExpiryBytes-1)},
		"pointer":          {Kind: kv.Pointer, Value: make([]byte, 4)},
		"expiring pointer": {Kind: kv.ExpiringPointer, Value: make([]byte, 12)},
	} {
		_, err := Parse(build(op).Data)
		require.ErrorIs(t, err, ErrMalformed, name)
	}
}

func TestUnknownKindIsANewerFormatWhateverFollowsIt(t *testing.T) {
	for _, rest := range []string{"", "\x01k\x01v", "\xff\xff"} {
		_, err := Parse(append(sample().Data, "\x06"+rest...))
		require.ErrorIs(t, err, kv.ErrNewerFormat)
	}
}

// FuzzParse checks that whatever parses fits the memtable that its totals ask
// for, and means the same when it is encoded again.
func FuzzParse(f *testing.F) {
	f.Add(sample().Data)
	f.Add(newerKinds().Data)
	f.Add(build(kv.Entry{Kind: kv.Put, Key: make([]byte, 200), Value: make([]byte, 300)}).Data)
	f.Add([]byte("\x01\x00\xff\xff\xff\xff\x01"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if len(data) > 0 {
			requireSameByBothPaths(t, data)
		}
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
