package workload

import (
	"bytes"
	"encoding/binary"
	"math/bits"
)

const (
	tagLen    = 8
	pieceLen  = 100       // as in db_bench
	poolBytes = 256 << 10 // more than any block, and little of the processor's cache
)

// A valuePool makes and recognises values. A value is a tag, which is unique to
// its slot and version, and then a body cut from the pool. A value shorter than
// a tag is part of one, and so is checked less strictly.
type valuePool struct {
	size, stride int
	mask         uint64 // the number of bodies, less one
	seed         uint64
	bodies       []byte // each with room for a tag in front
}

func newValuePool(size int, ratio float64, seed uint64) *valuePool {
	stride := max(size, tagLen)
	count := 1 << (bits.Len(uint(max(poolBytes/stride, 2))) - 1)
	p := &valuePool{size, stride, uint64(count - 1), scramble(seed), make([]byte, count*stride)}
	r := random(seed)
	for value := range count {
		for start := 0; start < stride; start += pieceLen {
			piece := p.bodies[value*stride:][start:min(start+pieceLen, stride)]
			fresh := int(ratio*float64(len(piece)) + 0.5)
			if start == 0 { // the tag does not compress either
				piece, fresh = piece[tagLen:], fresh-tagLen
			}
			fillRepeating(piece, max(fresh, 1), &r)
		}
	}
	return p
}

// fillRepeating fills piece with fresh random bytes, over and over.
func fillRepeating(piece []byte, fresh int, r *random) {
	for i := range piece {
		if i < fresh {
			piece[i] = byte(r.next())
		} else {
			piece[i] = piece[i-fresh]
		}
	}
}

func (p *valuePool) tag(slot int64, v version) uint64 {
	return scramble(uint64(slot)<<32 ^ uint64(v) ^ p.seed)
}

// body gives neighbouring keys neighbouring bodies, so that no block holds one
// twice and a scan reads the pool in order.
func (p *valuePool) body(slot int64, v version) []byte {
	index := uint64(slot>>1) + (uint64(v)/versionStep+uint64(slot&1)*7)*0x9e3779b1
	start := int(index&p.mask) * p.stride
	return p.bodies[start+tagLen : start+p.stride]
}

// write builds a value in buf, which holds at least p.stride bytes.
func (p *valuePool) write(buf []byte, slot int64, v version) []byte {
	binary.LittleEndian.PutUint64(buf, p.tag(slot, v))
	copy(buf[tagLen:], p.body(slot, v))
	return buf[:p.size]
}

func (p *valuePool) matches(value []byte, slot int64, v version) bool {
	if len(value) != p.size {
		return false
	}
	if p.size < tagLen {
		var want [tagLen]byte
		return bytes.Equal(value, p.write(want[:], slot, v))
	}
	return binary.LittleEndian.Uint64(value) == p.tag(slot, v) && bytes.Equal(value[tagLen:], p.body(slot, v))
}
