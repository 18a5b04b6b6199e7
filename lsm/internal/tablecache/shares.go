package tablecache

import (
	"bytes"

	"github.com/varve/varve/kv"
)

// Shares estimates where [start, end) begins and ends in t, from 0 to 1.
func (t *Table) Shares(start, end []byte) (from, to float64, err error) {
	cutsStart, cutsEnd := bytes.Compare(start, t.Smallest) > 0, !kv.Below(t.Largest, end)
	if to = 1; !cutsStart && !cutsEnd {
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
