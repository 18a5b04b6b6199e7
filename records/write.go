package records

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm"
)

// Insert adds a record, or fails with ErrExists or ErrNotUnique.
func (c *Collection[T, ID]) Insert(record T) error { return c.save(record, mustBeAbsent) }

// Update replaces the record with the same id, or fails with ErrNotFound or
// ErrNotUnique.
func (c *Collection[T, ID]) Update(record T) error { return c.save(record, mustBePresent) }

// Upsert adds or replaces a record, or fails with ErrNotUnique.
func (c *Collection[T, ID]) Upsert(record T) error { return c.save(record, mayBeEither) }

// Delete removes the record with an id, or fails with ErrNotFound.
func (c *Collection[T, ID]) Delete(id ID) error {
	return c.wrap(c.commit(row{key: c.recordKey(id), deleted: true}, mustBePresent), id)
}

// An expectation says whether a write requires its record to exist already.
type expectation uint8

const (
	mayBeEither expectation = iota
	mustBeAbsent
	mustBePresent
)

// A row is a record as the store has it.
type row struct {
	key, data []byte
	entries   [][]byte // its key in each index, in the order of opened.indexes
	deleted   bool
}

func (c *Collection[T, ID]) save(record T, want expectation) error {
	b := buffers.Get().(*buffer)
	defer b.release()
	r, err := c.encode(b, record)
	if err == nil {
		err = c.commit(r, want)
	}
	return c.wrap(err, c.id(record))
}

// encode turns a record into a row, whose data lies in b.
//
// It also decodes the result, to check that the id and the indexed fields survive the
// codec. Index entries are removed by the keys that the stored record gives, so a field
// that the codec drops or rounds would leave its entries behind for ever.
func (o *opened[T, ID]) encode(b *buffer, record T) (r row, err error) {
	r.data, err = o.codec.Append(b.bytes[:0], record)
	if err != nil {
		return r, fmt.Errorf("varve: encoding a record: %w", err)
	}
	b.bytes = r.data
	r.key = o.recordKey(o.id(record))
	stored, err := o.codec.Decode(r.data)
	if err != nil {
		return r, fmt.Errorf("varve: the codec cannot read back what it wrote: %w", err)
	}
	const advice = "is the field unexported or left out by a tag, or does the function use a time's zone?"
	if !bytes.Equal(o.recordKey(o.id(stored)), r.key) {
		return r, fmt.Errorf("%w: the id does not survive the codec; %s", ErrSchema, advice)
	}
	r.entries = o.entryKeys(record)
	for i, x := range o.indexes {
		if !bytes.Equal(o.entryKey(x, stored), r.entries[i]) {
			return r, fmt.Errorf("%w: a field of index %q does not survive the codec; %s", ErrSchema, x.name, advice)
		}
	}
	return r, nil
}

func (o *opened[T, ID]) entryKeys(record T) [][]byte {
	keys := make([][]byte, len(o.indexes))
	for i, x := range o.indexes {
		keys[i] = o.entryKey(x, record)
	}
	return keys
}

// commit writes r in the transaction that In was given, or else in one of its own.
func (c *Collection[T, ID]) commit(r row, want expectation) error {
	switch in := c.in.(type) {
	case *lsm.Txn:
		return c.write(in, r, want)
	case *lsm.DB:
		return in.Update(func(txn *lsm.Txn) error { return c.write(txn, r, want) })
	}
	return errors.New("varve: a snapshot, or any Reader but the store and its transactions, is read-only; to write, give In a *lsm.Txn")
}

// write changes a record and its index entries. It makes every check before its first
// change, so that a refusal leaves txn as it was. If a later change fails, it rolls txn
// back, since a commit would leave the indexes at odds with the record.
func (o *opened[T, ID]) write(txn *lsm.Txn, r row, want expectation) error {
	if err := o.checkLayout(txn); err != nil {
		return err
	}
	old, err := o.oldEntries(txn, r.key, want)
	if err != nil {
		return err
	}
	for i, key := range r.entries {
		if !bytes.Equal(key, old[i]) {
			if err := o.checkNewEntry(txn, o.indexes[i], key); err != nil {
				return err
			}
		}
	}
	if r.deleted {
		r.entries = make([][]byte, len(old))
		err = txn.Delete(r.key)
	} else {
		err = txn.Put(r.key, r.data)
	}
	if err != nil {
		return err
	}
	for i, key := range r.entries {
		if err := moveEntry(txn, old[i], key, o.idIn(r.key)); err != nil {
			return errors.Join(err, txn.Rollback())
		}
	}
	return nil
}

// oldEntries returns the stored record's key in each index, or a nil for each if there
// is no such record. It fails if the record's presence is not what want requires.
func (o *opened[T, ID]) oldEntries(txn *lsm.Txn, key []byte, want expectation) ([][]byte, error) {
	var found bool
	var err error
	if want == mustBeAbsent || len(o.indexes) == 0 {
		// There are no entries to remove, so the record need not be decoded.
		found, err = txn.Has(key)
	} else {
		record, loadErr := o.load(txn, key)
		if loadErr == nil {
			return o.entryKeys(record), nil
		}
		if !errors.Is(loadErr, ErrNotFound) {
			return nil, loadErr
		}
	}
	switch {
	case err != nil:
		return nil, err
	case found && want == mustBeAbsent:
		return nil, ErrExists
	case !found && want == mustBePresent:
		return nil, ErrNotFound
	}
	return make([][]byte, len(o.indexes)), nil
}

// checkNewEntry fails if an entry's key is too long, or if x is unique and another
// record has that entry.
func (o *opened[T, ID]) checkNewEntry(txn *lsm.Txn, x index[T], key []byte) error {
	if len(key) > kv.MaxKeyBytes {
		return fmt.Errorf("%w: an entry of %d bytes in index %q; the limit is 64 KiB", lsm.ErrTooLarge, len(key), x.name)
	}
	if !x.unique {
		return nil
	}
	id, err := txn.Get(key)
	if errors.Is(err, lsm.ErrNotFound) {
		return nil
	}
	var other T
	if err == nil {
		other, err = o.loadByEntry(txn, x, key, id)
	}
	if err != nil {
		return err
	}
	return fmt.Errorf("%w: record %s has the same entry in index %q", ErrNotUnique, quote(o.id(other)), x.name)
}

// moveEntry replaces the index entry at from with one at to. Either is nil for no
// entry.
func moveEntry(txn *lsm.Txn, from, to, id []byte) (err error) {
	if bytes.Equal(from, to) {
		return nil
	}
	if from != nil {
		err = txn.Delete(from)
	}
	if to != nil && err == nil {
		err = txn.Put(to, id)
	}
	return err
}
