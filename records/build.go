package records

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/varve/varve/lsm"
)

// build completes the indexes. Each step commits some entries along with its
// progress, so that Opens can take over from each other, or work side by side.
func (o *opened[T, ID]) build(ctx context.Context) error {
	var planned layout
	if err := json.Unmarshal(o.layout, &planned); err != nil {
		return err
	}
	for i, x := range planned.Indexes {
		for x.building() {
			if err := ctx.Err(); err != nil {
				return err
			}
			err := o.editLayout(func(txn *lsm.Txn, l *layout) error {
				if !l.sameBuilds(planned) {
					return fmt.Errorf("%w: it is being opened with other indexes at the same time", ErrSchema)
				}
				err := o.buildStep(txn, &l.Indexes[i])
				x = l.Indexes[i]
				return err
			})
			if err != nil {
				return errors.Join(err, o.abandon(planned))
			}
		}
	}
	return nil
}

// sameBuilds reports whether two layouts are of the same collection and the same builds
// of its indexes, however far each build has come.
func (l *layout) sameBuilds(other layout) bool {
	return l.Nonce == other.Nonce && slices.EqualFunc(l.Indexes, other.Indexes, func(a, b indexLayout) bool { return a.Nonce == b.Nonce })
}

// abandon drops the indexes that a failed Open was to build, so that the schema
// from before fits again.
func (o *opened[T, ID]) abandon(planned layout) error {
	errOvertaken := errors.New("another Open has changed the layout")
	err := o.editLayout(func(txn *lsm.Txn, l *layout) (err error) {
		if !l.sameBuilds(planned) {
			return errOvertaken
		}
		for i, x := range slices.Backward(planned.Indexes) {
			if x.building() && err == nil {
				err = o.dropIndex(txn, l, i)
			}
		}
		return err
	})
	if errors.Is(err, errOvertaken) {
		return nil
	}
	return err
}

// buildStep adds about stepBytes of entries to an index, for the records from stored.Next
// on. It moves stored.Next past them, or sets it to nil if the index is complete.
func (o *opened[T, ID]) buildStep(txn *lsm.Txn, stored *indexLayout) error {
	const stepBytes, entryOverhead = 128 << 10, 32
	if !stored.building() {
		return nil
	}
	x, _ := o.indexNamed(stored.Name)
	it := txn.Iter(lsm.Range{Start: stored.Next, End: lsm.Prefix(o.keys.records()).End})
	defer func() { _ = it.Close() }() // Any error is returned below, by Err.
	stored.Next = nil
	added := 0
	for recordKey, data := range it.All() {
		if added >= stepBytes {
			stored.Next = bytes.Clone(recordKey)
			break
		}
		record, err := o.decode(recordKey, data)
		if err != nil {
			return err
		}
		key := o.entryKey(x, record)
		err = o.checkNewEntry(txn, x, key)
		if err == nil {
			err = txn.Put(key, o.idIn(recordKey))
		}
		if err != nil {
			return o.wrap(err, o.id(record))
		}
		added += len(key) + entryOverhead
	}
	return it.Err()
}

// spotCheck looks for signs that x was built with another function, which nothing short
// of reading every record could rule out. It checks that the first and last few records
// have their entries, and that the first and last few entries match their records. It
// returns errStale if one does not. The records from end on, unless that is nil, are not
// in the index yet.
func (o *opened[T, ID]) spotCheck(txn *lsm.Txn, x index[T], end []byte) error {
	const perEnd, maxBytes = 256, 4 << 20
	for _, q := range []Query[T]{{}, {descending: true}, {index: x.definition}, {index: x.definition, descending: true}} {
		err := o.walk(txn, q.Limit(perEnd), func(w *walk[T, ID]) error {
			for n, read := 0, 0; read < maxBytes && w.withinLimit(n) && w.next(); n++ {
				record, err := w.record()
				if err != nil {
					return err
				}
				if q.index != nil {
					// Reading a record through the index has checked its entry already.
					read += len(w.records.Value())
					continue
				}
				read += len(w.entries.Value())
				if key := w.entries.Key(); end == nil || bytes.Compare(key, end) < 0 {
					if err := o.expectEntry(txn, x, record); err != nil {
						return err
					}
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// expectEntry returns errStale unless x has the entry of record, and it leads to that
// record.
func (o *opened[T, ID]) expectEntry(txn *lsm.Txn, x index[T], record T) error {
	id, err := txn.Get(o.entryKey(x, record))
	if errors.Is(err, lsm.ErrNotFound) || err == nil && !bytes.Equal(id, appendField(nil, o.id(record))) {
		return errStale
	}
	return err
}
