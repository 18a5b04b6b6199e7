package records

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/varve/varve/lsm"
)

// A Selection is an Index, or a Range or Query made from one.
type Selection[T any] interface{ query() Query[T] }

// A Query selects records of an index, in the order of its fields and then of
// their ids. The zero Query selects all records, by id.
//
// A Query is a value: its methods return a changed copy, and any number of
// goroutines may use it.
type Query[T any] struct {
	index      *definition[T] // nil for the ids
	byID       bool           // tells the result of ByID from a zero Index, which also has no index
	matched    string         // the encoded leading fields
	kinds      []fieldKind    // of those
	bounds     []bound        // on the next field
	descending bool
	limit      int // zero for none
	after      Cursor
	err        error // from a method that cannot return it; reported when the query runs
}

// A bound is an upper or lower limit on a field. It lies just before all the entries
// whose field has the given value or, if after is set, just after them.
type bound struct {
	field        []byte
	kind         fieldKind
	upper, after bool
}

func (q Query[T]) query() Query[T] { return q }

// Descending reverses the order.
func (q Query[T]) Descending() Query[T] {
	q.descending = true
	return q
}

// Limit stops after n records, which must be at least one.
func (q Query[T]) Limit(n int) Query[T] {
	q.limit = n
	if n < 1 {
		q.err = fmt.Errorf("varve: the limit is %d; use 1 or more, or leave Limit out", n)
	}
	return q
}

// After goes on from a cursor that Page returned. The empty cursor is the start.
func (q Query[T]) After(cursor Cursor) Query[T] {
	q.after = cursor
	return q
}

// A Range is a Query whose next field, of type F, can be bounded.
type Range[T any, F Field] struct{ Query[T] }

// Above keeps the records whose field is > f.
func (r Range[T, F]) Above(f F) Range[T, F] { return r.with(f, bound{after: true}) }

// AtLeast keeps the records whose field is >= f.
func (r Range[T, F]) AtLeast(f F) Range[T, F] { return r.with(f, bound{}) }

// Below keeps the records whose field is < f.
func (r Range[T, F]) Below(f F) Range[T, F] { return r.with(f, bound{upper: true}) }

// AtMost keeps the records whose field is <= f.
func (r Range[T, F]) AtMost(f F) Range[T, F] { return r.with(f, bound{upper: true, after: true}) }

// with returns r with one more bound. Here and in is, clipping makes append copy the
// slice, which other queries may share.
func (r Range[T, F]) with(f F, b bound) Range[T, F] {
	b.field, b.kind = appendField(nil, f), kindOf[F]()
	r.bounds = append(slices.Clip(r.bounds), b)
	return r
}

func (r Range[T, F]) is(f F) Query[T] {
	r.matched += string(appendField(nil, f))
	r.kinds = append(slices.Clip(r.kinds), kindOf[F]())
	return r.Query
}

// fits reports whether q's fields are of the kinds that an index has.
func (q Query[T]) fits(fields []fieldKind) bool {
	n := len(q.kinds)
	return n <= len(fields) && slices.Equal(q.kinds, fields[:n]) &&
		!slices.ContainsFunc(q.bounds, func(b bound) bool { return n == len(fields) || b.kind != fields[n] })
}

// keys returns the range that q selects, among the keys that start with prefix.
func (q Query[T]) keys(prefix []byte) (lsm.Range, error) {
	matched := slices.Concat(prefix, []byte(q.matched))
	r := lsm.Prefix(matched) // End is not nil, since the prefix is not all 0xff.
	// cut only ever narrows the range, so no bound or cursor can widen the query.
	cut := func(key []byte, upper bool) {
		if upper && bytes.Compare(key, r.End) < 0 {
			r.End = key
		} else if !upper && bytes.Compare(key, r.Start) > 0 {
			r.Start = key
		}
	}
	for _, b := range q.bounds {
		key := slices.Concat(matched, b.field)
		if b.after {
			key = lsm.Prefix(key).End
		}
		cut(key, b.upper)
	}
	if q.after != "" {
		b, err := base64.RawURLEncoding.DecodeString(string(q.after))
		key := slices.Concat(prefix, b[min(len(b), crc32.Size):])
		if err != nil || q.cursorAt(prefix, key) != q.after {
			return r, ErrCursor
		}
		if !q.descending {
			key = lsm.After(key)
		}
		cut(key, q.descending)
	}
	return r, q.err
}

// A Cursor is a place in an index, as text that is safe in a URL. It stays good
// across writes, restarts and upgrades, and holds nothing open. It is not secret: it
// shows the indexed fields and the id of a record. It never widens a query.
type Cursor string

// cursorAt returns the cursor for an entry's key: a checksum, and the key without its
// prefix. The checksum also covers the prefix, the kinds of the fields and the
// direction, so that a query can refuse the cursor of another.
func (q Query[T]) cursorAt(prefix, key []byte) Cursor {
	sum := crc32.ChecksumIEEE(key)
	if q.index != nil {
		sum = crc32.Update(sum, crc32.IEEETable, fmt.Append(nil, q.index.fields))
	}
	if q.descending {
		sum = ^sum
	}
	return Cursor(base64.RawURLEncoding.EncodeToString(append(binary.BigEndian.AppendUint32(nil, sum), key[len(prefix):]...)))
}
