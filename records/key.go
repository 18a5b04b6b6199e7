package records

import (
	"encoding/binary"
	"math"
	"reflect"
	"strings"
	"time"
)

// A Field is a type that can be an id, or part of an index.
//
// Strings and bytes sort bytewise, and false before true. Floats sort as
// cmp.Compare has them: NaN first, and -0 equal to 0. Times sort by instant, to
// the nanosecond, whatever their zones. The array is for UUIDs.
type Field interface {
	~string | ~[]byte | ~[16]byte | ~bool | time.Time | ~float32 | ~float64 |
		~int | ~int8 | ~int16 | ~int32 | ~int64 | ~uint | ~uint8 | ~uint16 | ~uint32 | ~uint64
}

// A fieldKind is a way to encode fields. Its text is stored. Types that differ
// only in width share one, so a field can be widened without a rebuild.
type fieldKind string

const (
	kindBytes fieldKind = "bytes"
	kindUUID  fieldKind = "uuid"
	kindBool  fieldKind = "bool"
	kindTime  fieldKind = "time"
	kindFloat fieldKind = "float"
	kindInt   fieldKind = "int"
	kindUint  fieldKind = "uint"
)

func kindOf[F Field]() fieldKind {
	switch reflect.TypeFor[F]().Kind() {
	case reflect.String, reflect.Slice:
		return kindBytes
	case reflect.Array:
		return kindUUID
	case reflect.Bool:
		return kindBool
	case reflect.Struct:
		return kindTime
	case reflect.Float32, reflect.Float64:
		return kindFloat
	case reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64:
		return kindInt
	}
	return kindUint
}

const signBit = 1 << 63

// appendField appends an order-preserving encoding of field. No encoding is a prefix of
// another of its kind, so fields in a row sort as tuples do.
func appendField[F Field](dst []byte, field F) []byte {
	v := reflect.ValueOf(&field).Elem()
	switch kindOf[F]() {
	case kindBytes:
		if v.Kind() == reflect.String {
			return appendText(dst, v.String())
		}
		return appendText(dst, string(v.Bytes()))
	case kindUUID:
		return append(dst, v.Bytes()...)
	case kindBool:
		if v.Bool() {
			return append(dst, 1)
		}
		return append(dst, 0)
	case kindTime:
		t, _ := reflect.TypeAssert[time.Time](v)
		return binary.BigEndian.AppendUint32(appendField(dst, t.Unix()), uint32(t.Nanosecond()))
	case kindFloat:
		return binary.BigEndian.AppendUint64(dst, orderedBits(v.Float()))
	case kindInt:
		return binary.BigEndian.AppendUint64(dst, uint64(v.Int())^signBit)
	}
	return binary.BigEndian.AppendUint64(dst, v.Uint())
}

// appendText escapes each zero byte as 00 ff, and ends the text with 00 01. That end
// sorts below anything with which a longer text could go on.
func appendText(dst []byte, text string) []byte {
	return append(append(dst, strings.ReplaceAll(text, "\x00", "\x00\xff")...), 0, 1)
}

// orderedBits maps a float to an integer with the same order. Negative numbers are
// inverted, so that larger magnitudes come first. The others get the sign bit, which
// puts them above and makes -0 equal to 0.
func orderedBits(f float64) uint64 {
	switch {
	case math.IsNaN(f):
		return 0
	case f < 0:
		return ^math.Float64bits(f)
	}
	return math.Float64bits(f) | signBit
}

// A keyspace is the prefix of every key of one collection. The keys that follow it are:
//
//	'l'                        the layout, as JSON
//	'r' id                     a record
//	'x' index name, fields     an entry of a unique index, whose value is the id
//	'x' index name, fields, id an entry of any other index, with the same value
type keyspace string

func keyspaceOf(collection string) keyspace {
	return keyspace(appendText([]byte("\xffrec\x00"), collection))
}

// layout returns the key of the collection's layout.
func (k keyspace) layout() []byte { return []byte(k + "l") }

// records returns the prefix of the records' keys, in new memory with room for an id.
func (k keyspace) records() []byte { return append(append(make([]byte, 0, len(k)+24), k...), 'r') }

// index returns the prefix of an index's entries, in new memory with room for their
// fields.
func (k keyspace) index(name string) []byte {
	return appendText(append(append(make([]byte, 0, len(k)+len(name)+48), k...), 'x'), name)
}
