package workload

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/bits"
)

// A keyWriter turns slots into keys, in a buffer of its own. Keys of every shape sort as
// their slots do, so a scan can be checked by counting. A key encodes twice its slot,
// which leaves the odd numbers for keys that are never written.
type keyWriter struct {
	layout      keyLayout
	length      int
	spacing     uint64 // how many binary tails belong to each number; 1 makes keys dense
	uuidSpacing int64  // how many 48-bit UUID prefixes belong to each number
	buf         [64]byte
}

// A keyLayout says how a key encodes its number.
type keyLayout int

const (
	binaryTail  keyLayout = iota // a fixed prefix and 8 big-endian bytes
	decimalText                  // 16 decimal digits
	uuidText                     // a UUID in its usual text form
)

// keyShapes lists the values of Config.KeyShape.
var keyShapes = []string{"prefix", "long", "sparse", "sparselong", "decimal", "uuid"}

func newKeyWriter(shape string, slots int64) keyWriter {
	k := keyWriter{spacing: 1, uuidSpacing: 1 << 48 / (2 * slots)}
	if shape == "sparse" || shape == "sparselong" {
		k.spacing = math.MaxUint64 / uint64(2*slots)
	}
	template := "varve/k/########"
	switch shape {
	case "long", "sparselong":
		template = "tenants/acme/tables/orders/indexes/main/########"
	case "decimal":
		k.layout = decimalText
		template = "0000000000000000"
	case "uuid":
		k.layout = uuidText
		template = "########-####-####-####-############"
	}
	k.length = copy(k.buf[:], template)
	return k
}

// tail returns the last 8 bytes of the binary key that encodes n. They fall at a hashed
// place within n's share of their range, so sparse keys keep the order of their numbers
// and yet share no more leading bytes than sorted hashes do.
func tail(n, spacing uint64) uint64 {
	offset, _ := bits.Mul64(scramble(n+1), spacing)
	return n*spacing + offset
}

// of returns the key of slot, valid until k is next used.
func (k *keyWriter) of(slot int64) []byte { return k.write(2 * slot) }

// after returns a key that is never written, between slot's and the next.
func (k *keyWriter) after(slot int64) []byte { return k.write(2*slot + 1) }

// absentPrefix returns a prefix that no key has, between slot's key and the next. It is
// valid until k is next used. Only sparse keys leave room for one that is shorter than a key.
func (k *keyWriter) absentPrefix(slot int64) []byte {
	key := k.after(slot)
	if k.spacing == 1 {
		return key
	}
	// A number's share is at least 2^32 tails wide, so all the tails that differ from its
	// middle only in the last two bytes lie inside it.
	middle := uint64(2*slot+1)*k.spacing + k.spacing/2
	binary.BigEndian.PutUint64(key[len(key)-8:], middle)
	return key[:len(key)-2]
}

// prefixEnd appends to dst the first key after all those that have the prefix, which must
// have a byte other than 0xff.
func prefixEnd(dst, prefix []byte) []byte {
	for prefix[len(prefix)-1] == 0xff {
		prefix = prefix[:len(prefix)-1]
	}
	dst = append(dst, prefix...)
	dst[len(dst)-1]++
	return dst
}

// matches reports whether key is the key of slot. It does not build a binary key, since
// comparing bytes that have only just been stored stalls the processor.
func (k *keyWriter) matches(key []byte, slot int64) bool {
	if k.layout != binaryTail || len(key) != k.length {
		return bytes.Equal(key, k.of(slot))
	}
	shared := len(key) - 8
	return binary.BigEndian.Uint64(key[shared:]) == tail(uint64(2*slot), k.spacing) && bytes.Equal(key[:shared], k.buf[:shared])
}

// write returns the key that encodes n.
func (k *keyWriter) write(n int64) []byte {
	key := k.buf[:k.length]
	switch k.layout {
	case binaryTail:
		binary.BigEndian.PutUint64(key[len(key)-8:], tail(uint64(n), k.spacing))
	case decimalText:
		binary.LittleEndian.PutUint64(key, decimalDigits(uint64(n)/1e8))
		binary.LittleEndian.PutUint64(key[8:], decimalDigits(uint64(n)%1e8))
	case uuidText:
		// The first 48 bits fall at random within n's share of their range,
		// which keeps the order and spreads keys as version 4 UUIDs are spread.
		noise := scramble(uint64(n) + 1)
		high := uint64(n*k.uuidSpacing+scale(noise, k.uuidSpacing))<<16 | 0x4000 | noise&0xfff
		low := scramble(noise)>>2 | 1<<63
		second, third := hexDigits(uint32(high)), hexDigits(uint32(low>>32))
		binary.BigEndian.PutUint64(key, hexDigits(uint32(high>>32)))
		binary.BigEndian.PutUint32(key[9:], uint32(second>>32))
		binary.BigEndian.PutUint32(key[14:], uint32(second))
		binary.BigEndian.PutUint32(key[19:], uint32(third>>32))
		binary.BigEndian.PutUint32(key[24:], uint32(third))
		binary.BigEndian.PutUint64(key[28:], hexDigits(uint32(low)))
	}
	return key
}

// decimalDigits returns the 8 ASCII digits of n < 1e8 in a word, with the first digit in
// the lowest byte. It splits n into 2, then 4, then 8 lanes, and divides all the lanes
// at once: *10486>>20 divides by 100, and *103>>10 by 10.
func decimalDigits(n uint64) uint64 {
	fours := n/10000 | n%10000<<32
	hundreds := fours * 10486 >> 20 & 0x0000007f_0000007f
	twos := hundreds | (fours-100*hundreds)<<16
	tens := twos * 103 >> 10 & 0x000f_000f_000f_000f
	return tens | (twos-10*tens)<<8 | 0x30303030_30303030
}

// hexDigits returns the 8 hexadecimal digits of n in a word, with the first digit in the
// highest byte.
func hexDigits(n uint32) uint64 {
	const ones = 0x01010101_01010101
	x := uint64(n)
	x = (x | x<<16) & 0x0000ffff_0000ffff
	x = (x | x<<8) & 0x00ff_00ff_00ff_00ff
	x = (x | x<<4) & (0x0f * ones)
	letters := (x + 6*ones) >> 4 & ones
	return x + '0'*ones + letters*('a'-'0'-10)
}
