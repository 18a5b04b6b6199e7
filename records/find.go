package records

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/varve/varve/lsm"
)

// All yields every record, in the order of their ids, as Find does.
func (c *Collection[T, ID]) All() iter.Seq2[T, error] { return c.Find(Query[T]{}) }

// Find yields the selected records, as they were when the loop began. An error is
// the last thing that it yields. The loop may write to the collection.
func (c *Collection[T, ID]) Find(s Selection[T]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		stopped := false
		err := c.search(s, func(w *walk[T, ID]) error {
			for n := 0; !stopped && w.withinLimit(n) && w.next(); n++ {
				record, err := w.record()
				if err != nil {
					return err
				}
				stopped = !yield(record, nil)
			}
			return nil
		})
		if err != nil && !stopped {
			var none T
			yield(none, err)
		}
	}
}

// First returns the first selected record, or ErrNotFound.
func (c *Collection[T, ID]) First(s Selection[T]) (record T, err error) {
	for record, err := range c.Find(s) {
		return record, err
	}
	return record, fmt.Errorf("%w (none in %q fits the query)", ErrNotFound, c.name)
}

// Page returns the selected records. If the query's Limit left some out, it also
// returns a cursor for Query.After. Otherwise the cursor is empty.
func (c *Collection[T, ID]) Page(s Selection[T]) (page []T, next Cursor, err error) {
	err = c.search(s, func(w *walk[T, ID]) error {
		var last []byte
		for w.next() {
			if !w.withinLimit(len(page)) {
				next = w.cursorAt(w.prefix, last)
				break
			}
			record, err := w.record()
			if err != nil {
				return err
			}
			page = append(page, record)
			last = append(last[:0], w.entries.Key()...)
		}
		return nil
	})
	if err != nil {
		return nil, "", err
	}
	return page, next, nil
}

// Count returns how many records are selected. It walks the index, and reads no
// record.
func (c *Collection[T, ID]) Count(s Selection[T]) (n int, err error) {
	err = c.search(s, func(w *walk[T, ID]) error {
		for w.withinLimit(n) && w.next() {
			n++
		}
		return nil
	})
	return n, err
}

// A walk is a query under way.
type walk[T any, ID Field] struct {
	Query[T]
	*opened[T, ID]
	through index[T]      // the index that is walked; zero for a walk by id
	prefix  []byte        // of the keys that are walked
	entries *lsm.Iterator // over those keys
	reader  lsm.Reader
	// records reads the records of a walk through an index in a transaction, and is nil
	// otherwise. A get through reader would see the loop's own writes, and disagree with
	// entries. An iterator sees the transaction as it was when the walk began.
	records *lsm.Iterator
}

// search calls use with a walk of s. On a bare store it takes a snapshot first, so that
// the layout, the entries and the records are all of one moment.
func (c *Collection[T, ID]) search(s Selection[T], use func(*walk[T, ID]) error) error {
	if s == nil {
		return errors.New("varve: the query is nil")
	}
	if db, ok := c.in.(*lsm.DB); ok {
		return db.View(func(r lsm.Reader) error { return c.In(r).search(s, use) })
	}
	if err := c.checkLayout(c.in); err != nil {
		return err
	}
	return c.walk(c.in, s.query(), use)
}

// walk checks that q fits one of the collection's indexes, and calls use with a walk
// that stands before its first entry. The walk is valid only during that call.
func (o *opened[T, ID]) walk(r lsm.Reader, q Query[T], use func(*walk[T, ID]) error) (err error) {
	w := &walk[T, ID]{Query: q, opened: o, prefix: o.keys.records(), reader: r}
	var fields []fieldKind
	if q.byID {
		fields = []fieldKind{kindOf[ID]()}
	} else if q.index != nil {
		i := slices.IndexFunc(o.indexes, func(x index[T]) bool {
			return x.name == q.index.name && slices.Equal(x.fields, q.index.fields)
		})
		if i < 0 {
			return fmt.Errorf("%w: %q has no index %q of %v; list it in the Schema", ErrSchema, o.name, q.index.name, q.index.fields)
		}
		w.through = o.indexes[i]
		w.prefix = o.keys.index(q.index.name)
		fields = q.index.fields
	}
	if !q.fits(fields) {
		return fmt.Errorf("%w: the query's fields are not those of an index of %q; start from its ByID, or from what NewIndex1 to NewIndex4 return", ErrSchema, o.name)
	}
	keys, err := q.keys(w.prefix)
	if err != nil {
		return err
	}
	if _, ok := r.(*lsm.Txn); ok && q.index != nil {
		w.records = r.Iter(lsm.Prefix(o.keys.records()))
		defer func() { _ = w.records.Close() }() // walk.record has reported any error.
	}
	w.entries = r.Iter(keys)
	defer func() {
		if closeErr := w.entries.Close(); err == nil {
			err = closeErr
		}
	}()
	return use(w)
}

// withinLimit reports whether the query's limit allows another record after n.
func (w *walk[T, ID]) withinLimit(n int) bool { return w.limit == 0 || n < w.limit }

func (w *walk[T, ID]) next() bool {
	if w.descending {
		return w.entries.Prev()
	}
	return w.entries.Next()
}

// record returns the record of the current entry.
func (w *walk[T, ID]) record() (record T, err error) {
	key, value := w.entries.Key(), w.entries.Value()
	switch {
	case value == nil:
		return record, w.entries.Err()
	case w.index == nil:
		return w.decode(key, value)
	case w.records == nil:
		return w.loadByEntry(w.reader, w.through, key, value)
	}
	recordKey := append(w.opened.keys.records(), value...)
	if w.records.SeekGE(recordKey) && bytes.Equal(w.records.Key(), recordKey) && w.records.Value() != nil {
		record, err = w.decode(recordKey, w.records.Value())
	} else {
		err = cmp.Or(w.records.Err(), ErrNotFound)
	}
	return record, w.checkEntry(w.through, key, record, err)
}

// loadByEntry returns the record that an entry of x leads to, given the entry's key and
// its value, which is the id.
func (o *opened[T, ID]) loadByEntry(r lsm.Reader, x index[T], key, id []byte) (T, error) {
	record, err := o.load(r, append(o.keys.records(), id...))
	return record, o.checkEntry(x, key, record, err)
}

// errStale marks an index that does not match its records. Open builds such an index
// again.
var errStale = errors.New("disagrees with the records")

// checkEntry takes the outcome of loading an entry's record. It returns errStale if the
// record is missing, or would not have that entry. Otherwise it returns err.
func (o *opened[T, ID]) checkEntry(x index[T], key []byte, record T, err error) error {
	if errors.Is(err, ErrNotFound) || err == nil && !bytes.Equal(o.entryKey(x, record), key) {
		return fmt.Errorf("%w: index %q of %q %w, as after a change of its function or a repair; give it a new name to have it built again",
			ErrSchema, x.name, o.name, errStale)
	}
	return err
}
