package records

import (
	"bytes"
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
			for n := 0; !stopped && w.within(n) && w.next(); n++ {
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
			if !w.within(len(page)) {
				next = w.cursorAt(w.prefix, last)
				break
			}
			record, err := w.record()
			if err != nil {
				return err
			}
			page, last = append(page, record), append(last[:0], w.entries.Key()...)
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
		for w.within(n) && w.next() {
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
	through index[T] // zero for the ids
	prefix  []byte
	entries *lsm.Iterator
	reader  lsm.Reader
	// In a transaction, the loop's own writes would show through reader. An
	// iterator is of one moment.
	records *lsm.Iterator
}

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
		w.through, w.prefix, fields = o.indexes[i], o.keys.index(q.index.name), q.index.fields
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
		defer func() { _ = w.records.Close() }() // record has returned its error
	}
	w.entries = r.Iter(keys)
	defer func() {
		if closeErr := w.entries.Close(); err == nil {
			err = closeErr
		}
	}()
	return use(w)
}

// within reports whether the limit allows another record after n.
func (w *walk[T, ID]) within(n int) bool { return w.limit == 0 || n < w.limit }

func (w *walk[T, ID]) next() bool {
	if w.descending {
		return w.entries.Prev()
	}
	return w.entries.Next()
}

func (w *walk[T, ID]) record() (record T, err error) {
	key, value := w.entries.Key(), w.entries.Value()
	switch {
	case value == nil:
		return record, w.entries.Err()
	case w.index == nil:
		return w.decode(key, value)
	case w.records == nil:
		return w.follow(w.reader, w.through, key, value)
	}
	recordKey := append(w.opened.keys.records(), value...)
	if w.records.SeekGE(recordKey) && bytes.Equal(w.records.Key(), recordKey) && w.records.Value() != nil {
		record, err = w.decode(recordKey, w.records.Value())
	} else if err = w.records.Err(); err == nil {
		err = ErrNotFound
	}
	return record, w.checkEntry(w.through, key, record, err)
}

// follow returns the record that an entry of x leads to.
func (o *opened[T, ID]) follow(r lsm.Reader, x index[T], key, id []byte) (T, error) {
	record, err := o.load(r, append(o.keys.records(), id...))
	return record, o.checkEntry(x, key, record, err)
}

var errStale = errors.New("disagrees with the records")

// checkEntry judges an entry by the outcome of loading its record.
func (o *opened[T, ID]) checkEntry(x index[T], key []byte, record T, err error) error {
	if errors.Is(err, ErrNotFound) || err == nil && !bytes.Equal(o.entryKey(x, record), key) {
		return fmt.Errorf("%w: index %q of %q %w, as after a change of its function or a repair; give it a new name to have it built again",
			ErrSchema, x.name, o.name, errStale)
	}
	return err
}
