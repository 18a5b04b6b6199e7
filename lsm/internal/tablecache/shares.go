package tablecache

import (
	"bytes"

	"github.com/varve/varve/kv"
)

// Shares estimates where [start, end) begins and ends in t, as fractions of the table's
// size. It opens the table only if the range leaves out a part of it.
func (t *Table) Shares(start, end []byte) (from, to float64, err error) {
	cutsStart := bytes.Compare(start, t.Smallest) > 0
	cutsEnd := !kv.Below(t.Largest, end)
	from, to = 0, 1
	if !cutsStart && !cutsEnd {
		return from, to, nil
	}
	r, err := t.Reader()
	if err == nil && cutsStart {
		from, err = r.Share(start)
	}
	if err == nil && cutsEnd {
		to, err = r.Share(end)
	}
	return from, max(from, to), err
}
