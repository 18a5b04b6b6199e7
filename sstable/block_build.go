package sstable

import (
	"encoding/binary"
	"math/bits"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// A blockBuilder collects the entries of one data block.
type blockBuilder struct {
	restarts, keys, values []byte
	tags                   []uint64
	minSeq, maxSeq         uint64
	newerSeq               uint64
}

// tagBytes returns the width of the tags in a block whose highest and lowest sequence
// numbers differ by seqSpan.
func tagBytes(seqSpan uint64) int { return (bits.Len64(seqSpan) + kindBits + 7) / 8 }

// sizeWith returns an upper bound on the size that the block would have with e added.
func (b *blockBuilder) sizeWith(e *kv.Entry) int {
	const maxKeyRecordHeaderBytes = 3 * 3 // three varints, each below 1<<21
	const headers = maxBlockHeaderBytes + restartBytes + maxKeyRecordHeaderBytes
	tags := (len(b.tags) + 1) * tagBytes(max(b.maxSeq, e.Seq)-min(b.minSeq, e.Seq))
	return headers + len(b.restarts) + tags + len(b.keys) + len(e.Key) + len(b.values) + len(e.Value)
}

// add appends e, whose key starts with shared bytes of the key before it.
func (b *blockBuilder) add(e *kv.Entry, shared int) {
	if n := len(b.tags); n == 0 {
		shared = 0
		b.minSeq, b.maxSeq = e.Seq, e.Seq
	} else if n%restartInterval == 0 {
		shared = 0
		b.restarts = binary.LittleEndian.AppendUint32(b.restarts, uint32(len(b.keys)|len(b.values)<<16))
	}
	if suffix := len(e.Key) - shared; shared|suffix|len(e.Value) < 0x80 {
		b.keys = append(b.keys, byte(shared), byte(suffix), byte(len(e.Value)))
	} else {
		b.keys = wire.AppendUvarints(b.keys, uint64(shared), uint64(suffix), uint64(len(e.Value)))
	}
	b.keys = append(b.keys, e.Key[shared:]...)
	b.values = append(b.values, e.Value...)
	b.tags = append(b.tags, e.Seq<<kindBits|uint64(e.Kind))
	b.minSeq, b.maxSeq = min(b.minSeq, e.Seq), max(b.maxSeq, e.Seq)
}

// finish appends the block to dst, and empties the builder.
func (b *blockBuilder) finish(dst []byte) []byte {
	width := tagBytes(b.maxSeq - b.minSeq)
	dst = wire.AppendUvarints(dst, uint64(len(b.tags)), uint64(len(b.keys)), uint64(len(b.values)),
		uint64(width), b.minSeq, b.newerSeq)
	dst = append(dst, b.restarts...)
	for _, tag := range b.tags {
		// This appends a whole word, and keeps only its low bytes.
		dst = binary.LittleEndian.AppendUint64(dst, tag-b.minSeq<<kindBits)[:len(dst)+width]
	}
	dst = append(append(dst, b.keys...), b.values...)
	*b = b.emptied()
	return dst
}

// emptied returns an empty builder that has the buffers of b.
func (b *blockBuilder) emptied() blockBuilder {
	return blockBuilder{restarts: b.restarts[:0], keys: b.keys[:0], values: b.values[:0], tags: b.tags[:0]}
}

// sharedPrefix returns how many leading bytes a and b have in common.
func sharedPrefix(a, b []byte) int {
	n, i := min(len(a), len(b)), 0
	for ; i+8 <= n; i += 8 {
		if x := binary.LittleEndian.Uint64(a[i:]) ^ binary.LittleEndian.Uint64(b[i:]); x != 0 {
			return i + bits.TrailingZeros64(x)/8
		}
	}
	for i < n && a[i] == b[i] {
		i++
	}
	return i
}
