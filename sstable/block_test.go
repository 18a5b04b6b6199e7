package sstable

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

func TestBlockHeaderDecodesAsAnyOtherVarintsDo(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 20000 {
		// Runs of continuation bytes give varints that are long, padded or too large.
		data := make([]byte, rng.IntN(40))
		continuationEighths := 1 + rng.IntN(8)
		for i := range data {
			data[i] = []byte{0, 1, 0x7f, byte(rng.IntN(0x80))}[rng.IntN(4)]
			if rng.IntN(8) < continuationEighths && rng.IntN(10) > 0 {
				data[i] |= 0x80
			}
		}
		d := wire.Decoder{Rest: data}
		var want, got blockHeader
		for i := range want {
			want[i] = d.Uvarint()
		}
		size := got.decode(data)
		if d.Failed {
			require.Zero(t, size, "%x", data)
			continue
		}
		require.Equal(t, len(data)-len(d.Rest), size, "%x", data)
		require.Equal(t, want, got, "%x", data)
	}
}

func BenchmarkParseBlock(b *testing.B) {
	var builder blockBuilder
	for i := range 17 {
		builder.add(&kv.Entry{Key: []byte{15: byte(i)}, Value: make([]byte, 100), Kind: kv.Put, Seq: uint64(3e6 + 999*i)}, 0)
	}
	data := builder.finish(nil)
	var parsed block
	for b.Loop() {
		if parsed.parse(data, 0) != len(data) {
			b.Fatal("the block is malformed")
		}
	}
}
