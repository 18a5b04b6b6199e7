package records

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/varve/varve/lsm"
)

const layoutVersion = 1

// A layout is what the store knows of a collection. Every write and every query
// compares it with the one that its Collection was opened on.
type layout struct {
	Version int           `json:"version"`
	Nonce   uint32        `json:"nonce"` // tells it from a dropped collection, or another store's, of the same name
	ID      fieldKind     `json:"id"`
	Indexes []indexLayout `json:"indexes,omitempty"`
}

// An indexLayout is what the store knows of one index.
type indexLayout struct {
	Name   string      `json:"name"`
	Fields []fieldKind `json:"fields"`
	Unique bool        `json:"unique,omitempty"`
	Nonce  uint32      `json:"nonce"` // changes each time that the index is built anew
	// Next, until the index is complete, is the key of the first record that it
	// lacks. No record is written meanwhile, since no Collection has this layout.
	Next []byte `json:"next,omitempty"`
}

func (x indexLayout) building() bool { return x.Next != nil }

// find returns the position of the index with a name, or -1.
func (l *layout) find(name string) int {
	return slices.IndexFunc(l.Indexes, func(x indexLayout) bool { return x.Name == name })
}

// readLayout returns the collection's layout, decoded and as it is stored. If there is
// no such collection, it returns a new layout and no bytes.
func (o *opened[T, ID]) readLayout(r lsm.Reader) (l layout, stored []byte, err error) {
	stored, err = r.Get(o.keys.layout())
	if errors.Is(err, lsm.ErrNotFound) {
		return layout{Version: layoutVersion, Nonce: rand.Uint32(), ID: kindOf[ID]()}, nil, nil
	}
	if err != nil {
		return l, nil, err
	}
	err = json.Unmarshal(stored, &l)
	// The version is checked first, since a newer layout may not decode in full.
	switch {
	case l.Version > layoutVersion:
		return l, nil, lsm.ErrNewerFormat
	case err != nil || l.Version < 1:
		return l, nil, fmt.Errorf("%w: key %q holds something other than a layout", ErrSchema, o.keys.layout())
	case l.ID != kindOf[ID]():
		return l, nil, fmt.Errorf("%w: the stored ids are of kind %s, not %s; copy the records to a new collection", ErrSchema, l.ID, kindOf[ID]())
	}
	return l, stored, nil
}

// dropIndex removes the index at i from l, and its entries from the store.
func (o *opened[T, ID]) dropIndex(txn *lsm.Txn, l *layout, i int) error {
	name := l.Indexes[i].Name
	l.Indexes = slices.Delete(l.Indexes, i, i+1)
	return txn.DeleteRange(lsm.Prefix(o.keys.index(name)))
}
