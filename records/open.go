package records

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/varve/varve/lsm"
)

// A Schema describes a collection.
type Schema[T any, ID Field] struct {
	Name string
	// ID returns a record's id.
	ID func(T) ID
	// Indexes are kept up to date by every write.
	Indexes []Index[T]
	// Unique are more indexes, in which no two records may have the same fields.
	Unique []Index[T]
	// Drop names the indexes to remove, if the store has them.
	Drop []string
	// Codec encodes the records. Nil means CBOR, with exported fields by name,
	// so that fields may be added and removed.
	Codec Codec[T]
}

// Open returns a collection, which it creates if need be.
//
// It builds the indexes that the store lacks, and builds again those whose fields
// or uniqueness have changed, or that disagree with a sample of the records. A
// build that a crash or ctx cuts short goes on at the next Open. If the store has
// an index that the schema neither lists nor drops, Open fails with ErrSchema,
// since writes would leave that index behind.
//
// Once the indexes change, the writes and queries of Collections that were opened
// before fail with ErrSchema.
func Open[T any, ID Field](ctx context.Context, db *lsm.DB, schema Schema[T, ID]) (*Collection[T, ID], error) {
	o, err := schema.compile(db)
	if err == nil {
		err = o.editLayout(func(txn *lsm.Txn, l *layout) error { return o.plan(txn, l, schema.Drop) })
	}
	if err == nil {
		err = o.build(ctx)
	}
	if errors.Is(err, lsm.ErrReadOnly) {
		err = fmt.Errorf("%w: the collection is absent, or its indexes need a change", err)
	}
	if err != nil {
		return nil, fmt.Errorf("%w (opening collection %q)", err, schema.Name)
	}
	return &Collection[T, ID]{opened: o, in: db}, nil
}

// Drop removes a collection, with its records and indexes, in one small write. It
// is no error if there is none.
func Drop(db *lsm.DB, collection string) error {
	return db.DeleteRange(lsm.Prefix([]byte(keyspaceOf(collection))))
}

const maxNameBytes = 255

func checkName(name string) error {
	if name == "" || len(name) > maxNameBytes || !utf8.ValidString(name) {
		return fmt.Errorf("varve: %.20q cannot name a collection or an index; use 1 to %d bytes of UTF-8", name, maxNameBytes)
	}
	return nil
}

// compile checks the schema, without reading the store, and returns it in the form that
// a Collection uses. The layout is not set yet.
func (s Schema[T, ID]) compile(db *lsm.DB) (*opened[T, ID], error) {
	o := &opened[T, ID]{db: db, name: s.Name, keys: keyspaceOf(s.Name), id: s.ID, codec: s.Codec}
	if s.Codec == nil {
		o.codec = cborCodec[T]{}
		if err := checkStorable(reflect.TypeFor[T](), reflect.TypeFor[T]().String(), map[reflect.Type]bool{}); err != nil {
			return nil, err
		}
	}
	if s.ID == nil {
		return nil, errors.New("varve: Schema.ID is nil")
	}
	names := slices.Clone(s.Drop)
	for i, x := range slices.Concat(s.Indexes, s.Unique) {
		if x == nil || x.query().index == nil || x.query().index.append == nil || x.query().matched != "" {
			return nil, errors.New("varve: a Schema takes indexes as NewIndex1 to NewIndex4 return them, each with a function")
		}
		d := x.query().index
		if slices.Contains(names, d.name) {
			return nil, fmt.Errorf("varve: index %q is named twice among Indexes, Unique and Drop", d.name)
		}
		if err := checkName(d.name); err != nil {
			return nil, err
		}
		names = append(names, d.name)
		o.indexes = append(o.indexes, index[T]{definition: d, unique: i >= len(s.Indexes)})
	}
	slices.SortFunc(o.indexes, func(a, b index[T]) int { return strings.Compare(a.name, b.name) })
	return o, checkName(s.Name)
}

// editLayout changes the layout in a transaction, and keeps the result in o.layout. It
// writes nothing if there is no change, so a read-only store can be opened.
func (o *opened[T, ID]) editLayout(change func(*lsm.Txn, *layout) error) error {
	return o.db.Update(func(txn *lsm.Txn) error {
		l, stored, err := o.readLayout(txn)
		if err == nil {
			err = change(txn, &l)
		}
		if err == nil {
			o.layout, err = json.Marshal(l)
		}
		if err != nil || bytes.Equal(o.layout, stored) {
			return err
		}
		return txn.Put(o.keys.layout(), o.layout)
	})
}

// plan makes l list exactly o's indexes. It drops each stored index that is no longer
// wanted, is defined differently now, or fails a spot check. It then adds the missing
// ones, marked as yet to be built.
func (o *opened[T, ID]) plan(txn *lsm.Txn, l *layout, drop []string) error {
	if err := o.checkCodec(txn); err != nil {
		return err
	}
	for i := len(l.Indexes) - 1; i >= 0; i-- {
		stored := l.Indexes[i]
		x, listed := o.indexNamed(stored.Name)
		if !listed && !stored.building() && !slices.Contains(drop, stored.Name) {
			return fmt.Errorf("%w: the store has index %q; list it in the Schema, or name it in Schema.Drop", ErrSchema, stored.Name)
		}
		keep := listed && x.fits(stored)
		if keep {
			err := o.spotCheck(txn, x, stored.Next)
			if err != nil && !errors.Is(err, errStale) {
				return err
			}
			keep = err == nil
		}
		if !keep {
			if err := o.dropIndex(txn, l, i); err != nil {
				return err
			}
		}
	}
	for _, x := range o.indexes {
		if l.find(x.name) < 0 {
			l.Indexes = append(l.Indexes, indexLayout{Name: x.name, Fields: x.fields, Unique: x.unique, Nonce: rand.Uint32(), Next: o.keys.records()})
			// There are no entries, unless a repair has lost the layout.
			if err := clearRange(txn, lsm.Prefix(o.keys.index(x.name))); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkCodec refuses a codec that can read neither the first record nor the last,
// before it can add records of a second encoding to the collection.
func (o *opened[T, ID]) checkCodec(txn *lsm.Txn) (err error) {
	it := txn.Iter(lsm.Prefix(o.keys.records()))
	for _, move := range []func() bool{it.First, it.Last} {
		if move() {
			if _, err = o.decode(it.Key(), it.Value()); err == nil {
				break
			}
		}
	}
	return cmp.Or(it.Close(), err)
}

// clearRange deletes the keys in r. It writes no range delete if there are none.
func clearRange(txn *lsm.Txn, r lsm.Range) error {
	it := txn.Iter(r)
	found := it.First()
	err := it.Close()
	if !found {
		return err
	}
	return txn.DeleteRange(r)
}

func (o *opened[T, ID]) indexNamed(name string) (index[T], bool) {
	i, found := slices.BinarySearchFunc(o.indexes, name, func(x index[T], name string) int { return strings.Compare(x.name, name) })
	if !found {
		return index[T]{}, false
	}
	return o.indexes[i], true
}

// fits reports whether the stored index has the same definition as x, as far as a
// layout can tell.
func (x index[T]) fits(stored indexLayout) bool {
	return x.name == stored.Name && x.unique == stored.Unique && slices.Equal(x.fields, stored.Fields)
}
