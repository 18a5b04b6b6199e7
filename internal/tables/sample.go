package tables

import (
	"bytes"
	"math/rand/v2"

	"github.com/varve/varve/kv"
)

// shares estimates where [start, end) begins and ends in t, from 0 to 1.
func (t *Table) shares(start, end []byte) (from, to float64, err error) {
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

// Sample gives fn about n of the entries that cursors at seq would yield in
// [start, end), evenly spread, and how many each stands for.
func Sample(runs []Run, start, end []byte, n int, seq uint64, fn func(e *kv.Entry, weight float64)) error {
	type part struct {
		Run
		from, to, keys float64
	}
	var parts []part
	var total float64
	for _, run := range runs {
		run = run.Within(start, end)
		for i, t := range run.Tables {
			from, to, err := t.shares(start, end)
			if err != nil {
				return err
			}
			parts = append(parts, part{run.One(i), from, to, (to - from) * float64(t.Keys)})
			total += parts[len(parts)-1].keys
		}
	}
	var c Cursor
	step := max(total/float64(n), 1)
	at := step * rand.Float64()
	for _, p := range parts {
		for c.Reset(p.Run, seq); at < p.keys; at += step {
			r, err := p.Tables[0].Reader()
			if err != nil {
				return err
			}
			key, err := r.KeyAt(p.from + (p.to-p.from)*at/p.keys)
			if err != nil {
				return err
			}
			e := c.SeekLT(kv.After(key))
			for back := rand.IntN(16); e != nil && back > 0; back-- { // so as not to fall in step with a pattern
				if e = c.Prev(); e == nil {
					e = c.SeekGE(nil)
				}
			}
			if c.Err() != nil {
				return c.Err()
			} else if e != nil {
				fn(e, step)
			}
		}
		at -= p.keys
	}
	return nil
}
