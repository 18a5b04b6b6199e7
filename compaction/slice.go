package compaction

import (
	"slices"

	"github.com/varve/varve/manifest"
)

// A Slice is the part of a job that lies in [Start, End). A nil End is unbounded.
//
// Each slice can be committed alone, by putting its output in the place of its
// Lower, so a job needs little spare disk. Upper stays until the last: it only
// repeats what has been merged, and still has the newest version of its keys.
type Slice struct {
	Start, End []byte
	Lower      manifest.Run
}

// Slices cuts j into at least one slice, each with about lowerBytes of Lower.
// A table for which touched is false has no key of Upper within its bounds, and
// is left out.
func (j *Job) Slices(lowerBytes int64, touched func(*manifest.Table) bool) []Slice {
	parts := []Slice{{}}
	for _, t := range j.Lower {
		last := &parts[len(parts)-1]
		switch {
		case len(j.Upper) > 0 && !touched(t):
			last.End = t.Smallest
			parts = append(parts, Slice{Start: append(slices.Clip(t.Largest), 0)})
		case len(j.Upper) > 0 && len(last.Lower) > 0 && last.Lower.Bytes()+t.Size > lowerBytes:
			last.End = t.Smallest
			parts = append(parts, Slice{Start: t.Smallest, Lower: manifest.Run{t}})
		default:
			last.Lower = append(last.Lower, t)
		}
	}
	return parts
}
