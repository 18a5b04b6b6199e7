package wal

import (
	"encoding/binary"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// seal makes a log from pieces, each a flag, a length and that many bytes. An
// even flag puts a valid checksum and signature before the bytes, and the second
// bit a valid length too, so that mutations reach what lies behind them.
func seal(pieces []byte, head wire.Header) []byte {
	log := format.AppendHeader(nil, head)
	for len(pieces) >= 2 {
		flag, end := pieces[0], min(2+int(pieces[1]), len(pieces))
		piece := pieces[2:end]
		if pieces = pieces[end:]; flag&1 == 0 {
			place := wire.Place(head.ID, int64(len(log)))
			covered := binary.LittleEndian.AppendUint16(nil, signature(place))
			if flag&2 != 0 {
				d := wire.Decoder{Rest: piece}
				_, _, _ = d.Uvarint(), d.Uvarint(), d.Uvarint()
				covered = wire.AppendUvarints(covered, uint64(len(d.Rest)))
			}
			piece = append(covered, piece...)
			log = binary.LittleEndian.AppendUint32(log, wire.Checksum(place, piece))
		}
		log = append(log, piece...)
	}
	return log
}

func allocatedBytes(fn func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	fn()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func FuzzReplay(f *testing.F) {
	piece := func(flag byte, data []byte, header ...uint64) []byte {
		data = append(wire.AppendUvarints(nil, header...), data...)
		return append([]byte{flag, byte(len(data))}, data...)
	}
	var b batch.Batch
	b.Add(kv.Put, []byte("key"), []byte("value"))
	b.Add(kv.Delete, []byte("old"), nil)
	first, mark := piece(2, b.Data, 1, 0, 0), piece(2, nil, 0, 0, 66)
	f.Add(slices.Concat(first, piece(2, b.Data, 3, 1, 66), mark), uint64(0), int64(0))
	f.Add(slices.Concat(piece(1, make([]byte, 30)), first, mark), uint64(9), int64(0))
	f.Add(slices.Concat(first, piece(0, b.Data, maxFrameBytes, 3, 1, 0)), uint64(9), int64(66))

	f.Fuzz(func(t *testing.T, pieces []byte, base uint64, length int64) {
		log := seal(pieces, wire.Header{ID: testID, Fields: [2]uint64{base, base}})
		// The buffer for compressed commits has up to 4 MiB, and grows by a quarter at a time.
		const maxExpandingBytes = 32 << 20
		var frames []Frame
		var s Summary
		var err error
		allocated := allocatedBytes(func() {
			frames, s, err = replay(log, length)
			var expander batch.Expander
			for _, f := range frames {
				if _, err := expander.Parse(f.Data); err != nil {
					require.Contains(t, []error{batch.ErrMalformed, kv.ErrNewerFormat}, err)
				}
			}
		})
		require.Less(t, allocated, uint64(maxExpandingBytes+4<<20+64*len(log)))
		if err != nil {
			requireDamageAt(t, s.End, err)
		}
		for _, f := range frames {
			require.NotEmpty(t, f.Data)
			require.LessOrEqual(t, f.Seq, s.LastSeq)
		}

		// Trimmed to its end, any log is whole and holds the same frames.
		again, trimmed, err := replay(log[:s.End], s.End)
		require.NoError(t, err)
		require.False(t, trimmed.Torn)
		require.Equal(t, frames, again)
	})
}
