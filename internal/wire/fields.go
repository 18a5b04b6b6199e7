package wire

import "encoding/binary"

// A Decoder takes values off the front of a buffer. If a value is malformed or cut
// short, the decoder sets Failed and returns zero from then on, so a caller may decode a
// whole structure and test Failed once.
type Decoder struct {
	Rest   []byte
	Failed bool
}

func (d *Decoder) fail() { d.Rest, d.Failed = nil, true }

// Uvarint takes an unsigned varint.
func (d *Decoder) Uvarint() uint64 {
	v, n := binary.Uvarint(d.Rest)
	if n <= 0 {
		d.fail()
		return 0
	}
	d.Rest = d.Rest[n:]
	return v
}

// Take takes n bytes, without copying them.
func (d *Decoder) Take(n uint64) []byte {
	if n > uint64(len(d.Rest)) {
		d.fail()
		return nil
	}
	b := d.Rest[:n:n]
	d.Rest = d.Rest[n:]
	return b
}

// Bytes takes what AppendBytes wrote.
func (d *Decoder) Bytes() []byte { return d.Take(d.Uvarint()) }

// AppendBytes appends b after its length.
func AppendBytes(dst, b []byte) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(b))), b...)
}

// A Field is one member of a record: a tag and a length-prefixed value. Records
// are where formats grow. A reader skips unknown fields with a tag from
// OptionalTags up, and takes any other unknown tag for a newer format.
type Field struct {
	Tag   uint64
	Value []byte
}

// OptionalTags is the first tag of the fields that a reader may skip.
const OptionalTags = 64

// AppendField appends a field.
func AppendField(dst []byte, tag uint64, value []byte) []byte {
	return AppendBytes(binary.AppendUvarint(dst, tag), value)
}

// AppendUvarints appends each of the values as an unsigned varint.
func AppendUvarints(dst []byte, values ...uint64) []byte {
	for _, v := range values {
		dst = binary.AppendUvarint(dst, v)
	}
	return dst
}

// Fields yields the remaining fields. It skips the optional ones, since this version
// knows none of them.
func (d *Decoder) Fields(yield func(Field) bool) {
	for len(d.Rest) > 0 {
		f := Field{Tag: d.Uvarint(), Value: d.Bytes()}
		if d.Failed || f.Tag < OptionalTags && !yield(f) {
			return
		}
	}
}

// MaxSize is the limit on any size, offset or count in a file. It keeps sums of such
// numbers from overflowing.
const MaxSize = 1 << 48

// Size takes an unsigned varint that counts bytes or entries, up to MaxSize.
func (d *Decoder) Size() int64 {
	v := d.Uvarint()
	if v > MaxSize {
		d.fail()
		return 0
	}
	return int64(v)
}
