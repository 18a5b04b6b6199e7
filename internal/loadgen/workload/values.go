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
	size, bodySpacing int    // the length of a value, and the distance between bodies in the pool
	mask              uint64 // the number of bodies, less one
	seed              uint64
	bodies            []byte // each with room for a tag in front
}

// newValuePool returns a pool of values of the given size, which compress to about ratio
// of it.
func newValuePool(size int, ratio float64, seed uint64) *valuePool {
	bodySpacing := max(size, tagLen)
	count := 1 << (bits.Len(uint(max(poolBytes/bodySpacing, 2))) - 1)
	p := &valuePool{
		size: size, bodySpacing: bodySpacing, mask: uint64(count - 1),
		seed: scramble(seed), bodies: make([]byte, count*bodySpacing),
	}
	r := random(seed)
	for value := range count {
		for start := 0; start < bodySpacing; start += pieceLen {
			piece := p.bodies[value*bodySpacing:][start:min(start+pieceLen, bodySpacing)]
			randomBytes := int(ratio*float64(len(piece)) + 0.5)
			if start == 0 { // The tag counts among the bytes that do not compress.
				piece = piece[tagLen:]
				randomBytes -= tagLen
			}
			fillRepeating(piece, max(randomBytes, 1), &r)
		}
	}
	return p
}

// fillRepeating starts piece with randomBytes random bytes, and repeats them to its end.
func fillRepeating(piece []byte, randomBytes int, r *random) {
	for i := range piece {
		if i < randomBytes {
			piece[i] = byte(r.next())
		} else {
			piece[i] = piece[i-randomBytes]
		}
	}
}

// tag returns the first word of a value. Multiplying by an odd number keeps tags distinct,
// and makes every byte differ between neighbouring slots, so that tags do not compress.
func (p *valuePool) tag(slot int64, v version) uint64 {
	word := (uint64(v)<<32 ^ uint64(slot) ^ p.seed) * 0x9e3779b97f4a7c15
	return word ^ word>>32 // A value shorter than a tag must still depend on its version.
}

// body returns the part of a value after its tag. Neighbouring keys get neighbouring
// bodies, so that no block of a table holds one twice and a scan reads the pool in
// order.
func (p *valuePool) body(slot int64, v version) []byte {
	index := uint64(slot>>1) + (uint64(v)/versionStep+uint64(slot&1)*7)*0x9e3779b1
	start := int(index&p.mask) * p.bodySpacing
	return p.bodies[start+tagLen : start+p.bodySpacing]
}

// write builds a value in buf, which holds at least p.bodySpacing bytes.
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
