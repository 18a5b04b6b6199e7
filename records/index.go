package records

// An Index orders records by some of their fields. NewIndex1 to NewIndex4 make
// one, which a Schema then lists. It holds no data, so it suits a package-level
// variable.
//
// Its function must depend on the record alone. To change what the function
// returns, give the index a new name.
type Index[T any] interface {
	Selection[T]
	isIndex()
}

// A definition is an index without the Go types of its fields, so that indexes of
// different types can be listed together.
type definition[T any] struct {
	name   string
	fields []fieldKind
	append func(dst []byte, record T) []byte // encodes the fields; nil if the caller gave no function
}

// define returns the query for all of a new index. If valid is false, because the
// caller's function is nil, Open refuses the index.
func define[T any, A Field](name string, valid bool, appendFields func([]byte, T) []byte, fields ...fieldKind) Range[T, A] {
	d := &definition[T]{name: name, fields: fields}
	if valid {
		d.append = appendFields
	}
	return Range[T, A]{Query[T]{index: d}}
}

// An Index1 is an index of one field, or what is left of a wider one after Is.
type Index1[T any, A Field] struct{ Range[T, A] }

// An Index2 is an index of two fields.
type Index2[T any, A, B Field] struct{ Range[T, A] }

// An Index3 is an index of three fields.
type Index3[T any, A, B, C Field] struct{ Range[T, A] }

// An Index4 is an index of four fields.
type Index4[T any, A, B, C, D Field] struct{ Range[T, A] }

// NewIndex1 declares an index of one field.
func NewIndex1[T any, A Field](name string, field func(T) A) Index1[T, A] {
	return Index1[T, A]{define[T, A](name, field != nil, func(dst []byte, record T) []byte {
		return appendField(dst, field(record))
	}, kindOf[A]())}
}

// NewIndex2 declares an index of two fields.
func NewIndex2[T any, A, B Field](name string, fields func(T) (A, B)) Index2[T, A, B] {
	return Index2[T, A, B]{define[T, A](name, fields != nil, func(dst []byte, record T) []byte {
		a, b := fields(record)
		return appendField(appendField(dst, a), b)
	}, kindOf[A](), kindOf[B]())}
}

// NewIndex3 declares an index of three fields.
func NewIndex3[T any, A, B, C Field](name string, fields func(T) (A, B, C)) Index3[T, A, B, C] {
	return Index3[T, A, B, C]{define[T, A](name, fields != nil, func(dst []byte, record T) []byte {
		a, b, c := fields(record)
		return appendField(appendField(appendField(dst, a), b), c)
	}, kindOf[A](), kindOf[B](), kindOf[C]())}
}

// NewIndex4 declares an index of four fields.
func NewIndex4[T any, A, B, C, D Field](name string, fields func(T) (A, B, C, D)) Index4[T, A, B, C, D] {
	return Index4[T, A, B, C, D]{define[T, A](name, fields != nil, func(dst []byte, record T) []byte {
		a, b, c, d := fields(record)
		return appendField(appendField(appendField(appendField(dst, a), b), c), d)
	}, kindOf[A](), kindOf[B](), kindOf[C](), kindOf[D]())}
}

// Is selects the records whose field equals a.
func (x Index1[T, A]) Is(a A) Query[T] { return x.is(a) }

// Is selects the records whose first field equals a.
func (x Index2[T, A, B]) Is(a A) Index1[T, B] { return Index1[T, B]{Range[T, B]{x.is(a)}} }

// Is selects the records whose first field equals a.
func (x Index3[T, A, B, C]) Is(a A) Index2[T, B, C] { return Index2[T, B, C]{Range[T, B]{x.is(a)}} }

// Is selects the records whose first field equals a.
func (x Index4[T, A, B, C, D]) Is(a A) Index3[T, B, C, D] {
	return Index3[T, B, C, D]{Range[T, B]{x.is(a)}}
}

func (Index1[T, A]) isIndex()          {}
func (Index2[T, A, B]) isIndex()       {}
func (Index3[T, A, B, C]) isIndex()    {}
func (Index4[T, A, B, C, D]) isIndex() {}
