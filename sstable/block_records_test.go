package sstable

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// randomRecords returns n key records. The lengths lie on both sides of
// each limit of the fast path.
func randomRecords(rng *rand.Rand, n int) (records []byte) {
	lengths := []int{0, 1, 5, 8, 15, 16, 17, 32, 33, 126, 127, 128, 129, 300}
	usual := 1 + rng.IntN(len(lengths))
	random := func(dst []byte, n int) []byte {
		for range n {
			dst = append(dst, byte(rng.Uint32()))
		}
		return dst
	}
	keyBytes := 0
	for range n {
		shared, own := min(lengths[rng.IntN(usual)], keyBytes), lengths[rng.IntN(usual)]
		valueBytes := lengths[rng.IntN(len(lengths))]
		if rng.IntN(200) == 0 {
			valueBytes = 1<<14 - 1 + rng.IntN(2)
		}
		records = random(wire.AppendUvarints(records, uint64(shared), uint64(own), uint64(valueBytes)), own)
		keyBytes = shared + own
	}
	return records
}

func TestTheFastDecoderOfKeyRecordsAgreesWithThePlainOne(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	for range 3000 {
		n := 1 + rng.IntN(40)
		records := randomRecords(rng, n)
		if rng.IntN(3) == 0 {
			records[rng.IntN(len(records))] = byte(rng.Uint32())
		}
		data := append(records, make([]byte, rng.IntN(300))...)
		records = data[:len(records):len(data)]

		want, wellFormed := make([]place, n), true
		plain := recordDecoder{records: records}
		for i := 0; i < n && wellFormed; i++ {
			wellFormed = plain.decodeAny(&want[i])
		}

		// Nothing may be written beyond the capacity of the buffer for keys.
		room := rng.IntN(3000)
		buffer := make([]byte, room+shortKeyRoom)
		got := make([]place, n)
		fast := recordDecoder{records: records, keys: buffer[:0:room]}
		require.Equal(t, wellFormed, fast.decode(got))
		require.Equal(t, make([]byte, shortKeyRoom), buffer[room:])
		for i := 0; i < n && wellFormed; i++ {
			require.Equal(t, plain.keys[want[i].keyStart:want[i].keyEnd], fast.keys[got[i].keyStart:got[i].keyEnd])
			require.Equal(t, want[i].valueEnd, got[i].valueEnd)
		}
	}
}

func BenchmarkUnpackBlock(b *testing.B) {
	var builder blockBuilder
	for i := range 18 {
		builder.add(&kv.Entry{Key: []byte{10: byte(i), 15: 0}, Value: make([]byte, 100), Kind: kv.Put, Seq: 1}, 10)
	}
	var parsed block
	parsed.parse(builder.finish(nil), 0)
	var u unpacked
	for b.Loop() {
		if !u.unpack(&parsed, 0, parsed.count) {
			b.Fatal("the block is malformed")
		}
	}
}
