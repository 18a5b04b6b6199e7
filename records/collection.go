package records

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"sync"

	"github.com/varve/varve/lsm"
)

// A Collection is the records of type T, each with an id of type ID. It is safe
// for any number of goroutines, and needs no closing.
type Collection[T any, ID Field] struct {
	_ [0]func() // not comparable, so it may gain any field

	*opened[T, ID]
	in lsm.Reader // the store, or what In was given
}

// opened is a schema, and the stored layout that agreed with it at Open. It does not
// change after Open, so every Collection that In derives can share it.
type opened[T any, ID Field] struct {
	db      *lsm.DB
	name    string
	keys    keyspace
	id      func(T) ID
	codec   Codec[T]
	indexes []index[T] // sorted by name
	layout  []byte     // as it is stored
}

// An index is a definition, as one schema lists it.
type index[T any] struct {
	*definition[T]
	unique bool
}

// In returns the collection as a transaction or a snapshot of its store sees it.
// Writes join the transaction, so several collections and plain keys can change
// together. One that fails leaves the transaction as it was, unless that has
// outgrown its limit, in which case it is rolled back. r may not be nil.
func (c *Collection[T, ID]) In(r lsm.Reader) *Collection[T, ID] {
	return &Collection[T, ID]{opened: c.opened, in: r}
}

// Get returns the record with an id, or ErrNotFound.
func (c *Collection[T, ID]) Get(id ID) (T, error) {
	record, err := c.load(c.in, c.recordKey(id))
	return record, c.wrap(err, id)
}

// Has reports whether a record has the id.
func (c *Collection[T, ID]) Has(id ID) (bool, error) { return c.in.Has(c.recordKey(id)) }

// ByID returns the index of the ids, which every collection has.
func (c *Collection[T, ID]) ByID() Index1[T, ID] {
	return Index1[T, ID]{Range[T, ID]{Query[T]{byID: true}}}
}

func (o *opened[T, ID]) recordKey(id ID) []byte { return appendField(o.keys.records(), id) }

// idIn returns the encoded id with which a record's key ends.
func (o *opened[T, ID]) idIn(recordKey []byte) []byte { return recordKey[len(o.keys)+1:] }

// entryKey returns the key of a record's entry in x. Unless x is unique, the id follows
// the fields, so that records with equal fields have entries of their own.
func (o *opened[T, ID]) entryKey(x index[T], record T) []byte {
	key := x.append(o.keys.index(x.name), record)
	if !x.unique {
		key = appendField(key, o.id(record))
	}
	return key
}

// A buffer is pooled memory for one encoded record.
type buffer struct{ bytes []byte }

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// release returns b to the pool, unless one large record has made it too big to keep.
func (b *buffer) release() {
	const maxIdleBytes = 1 << 20
	if cap(b.bytes) <= maxIdleBytes {
		buffers.Put(b)
	}
}

// load reads and decodes the record at key, or returns ErrNotFound.
func (o *opened[T, ID]) load(r lsm.Reader, key []byte) (record T, err error) {
	b := buffers.Get().(*buffer)
	defer b.release()
	b.bytes, err = r.AppendValue(b.bytes[:0], key)
	if errors.Is(err, lsm.ErrNotFound) {
		return record, ErrNotFound
	}
	if err != nil {
		return record, err
	}
	return o.decode(key, b.bytes)
}

// decode decodes the record that is stored at key, and checks that its id still leads
// to that key.
func (o *opened[T, ID]) decode(key, data []byte) (T, error) {
	record, err := o.codec.Decode(data)
	if err != nil {
		var none T
		return none, fmt.Errorf("%w: the record at key %q does not decode as %T; has the codec or a field's type changed? %w",
			ErrSchema, key, none, err)
	}
	if !bytes.Equal(o.recordKey(o.id(record)), key) {
		return record, fmt.Errorf("%w: the record at key %q now has the id %s; restore the ID function and its field",
			ErrSchema, key, quote(o.id(record)))
	}
	return record, nil
}

// checkLayout fails if the indexes that r sees are not those that o maintains. In
// a transaction it also makes the commit conflict with a change of them.
func (o *opened[T, ID]) checkLayout(r lsm.Reader) (err error) {
	b := buffers.Get().(*buffer)
	defer b.release()
	b.bytes, err = r.AppendValue(b.bytes[:0], o.keys.layout())
	if errors.Is(err, lsm.ErrNotFound) || err == nil && !bytes.Equal(b.bytes, o.layout) {
		return fmt.Errorf("%w: %q has been dropped or opened with other indexes, or In was given another store or an earlier moment; open it again",
			ErrSchema, o.name)
	}
	return err
}

// wrap adds the record's id and the collection's name to an error.
func (o *opened[T, ID]) wrap(err error, id ID) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w (id %s in %q)", err, quote(id), o.name)
}

// quote formats an id for an error. Text is quoted and cut to 100 characters.
func quote[F Field](f F) string {
	if kindOf[F]() == kindBytes {
		return fmt.Sprintf("%.100q", any(f))
	}
	text := strconv.Quote(fmt.Sprint(f))
	return text[1 : len(text)-1]
}
