package compaction

import (
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// tablesPerSlice is about how many full tables one edit of the manifest replaces.
const tablesPerSlice = 4

// SliceBytes returns about how much a job should replace at a time.
func (p Policy) SliceBytes() int64 { return tablesPerSlice * p.TableBytes }

// A Slice is the part of a job that lies in [Start, End). A nil End is unbounded.
//
// Each slice can be committed alone, by putting its output in the place of its Lower, so
// a job needs little spare disk space. The job's Upper stays until the last slice is
// committed. That is harmless: it only repeats what has been merged, and it still has the
// newest version of its keys.
type Slice struct {
	Start, End []byte
	Lower      manifest.Run
}

// Slices cuts j into at least one slice, each with about lowerBytes of Lower. A job with
// no Upper is always one slice.
//
// A table of Lower for which touched returns false is left out, and so is not rewritten.
// touched may do that only if Upper has no key within the table's bounds, and no range
// delete that reaches them or ends at them.
func (j *Job) Slices(lowerBytes int64, touched func(*manifest.Table) bool) []Slice {
	parts := []Slice{{}}
	for _, t := range j.Lower {
		last := &parts[len(parts)-1]
		switch {
		case len(j.Upper) > 0 && !touched(t):
			// The table stays as it is, between this slice and the next.
			last.End = t.Smallest
			parts = append(parts, Slice{Start: kv.After(t.Largest)})
		case len(j.Upper) > 0 && len(last.Lower) > 0 && last.Lower.Bytes()+t.Size > lowerBytes:
			// The slice is full, so the table starts the next.
			last.End = kv.After(last.Lower[len(last.Lower)-1].Largest)
			parts = append(parts, Slice{Start: last.End, Lower: manifest.Run{t}})
		default:
			last.Lower = append(last.Lower, t)
		}
	}
	parts[len(parts)-1].End = j.End
	return parts
}
