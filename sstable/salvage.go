package sstable

import (
	"github.com/varve/varve/internal/format/frame"
	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/kv"
)

// Identify returns the ID and the LoadID that a table was written with, from
// either of its stamps.
func Identify(t Table) (id, load uint64, err error) {
	stamp, err := format.ReadEitherStamp(wire.Source{Name: t.Name, File: t.File}, t.Size)
	return stamp.ID, stamp.B, err
}

// Salvaged says what Salvage found besides entries.
type Salvaged struct {
	// Finished is true if anything shows that the table was written to its end.
	Finished bool
	// EndsInGap is true if range deletes may be missing, or entries after the last
	// one found.
	EndsInGap bool
	// Fragments are the range deletes that are intact.
	Fragments []kv.Fragment
}

// Salvage gives fn, in order, the entries of every intact block of a damaged
// table, and tells it where others may be missing before one. It needs no part
// of the table but the blocks themselves, and t.ID.
func Salvage(t Table, fn func(e *kv.Entry, afterGap bool) error) (Salvaged, error) {
	s := salvager{file: newFile(t)}
	w := wire.Window{Source: s.Source, Size: t.Size}
	last, err := format.ReadStamp(s.Source, t.Size-wire.StampBytes, t.ID)
	result, gap := Salvaged{Finished: err == nil && last.A != 0, EndsInGap: true}, false
	for offset := int64(wire.StampBytes); offset+frame.HeaderBytes <= t.Size; {
		r, n := s.frameAt(&w, offset)
		if w.Err != nil {
			return result, w.Err
		}
		for i := 0; r == frame.Data && i < len(s.loaded.entries); i++ {
			e := &s.loaded.entries[i]
			shared, sameKey, err := s.seen.check(e)
			if err != nil {
				gap = true
				continue
			}
			s.seen.add(e, shared, sameKey)
			if err := fn(e, gap); err != nil {
				return result, err
			}
			gap = false
		}
		result.Finished = result.Finished || r == frame.Properties
		result.EndsInGap = result.EndsInGap && (gap || r <= frame.Data || r == frame.Spans)
		offset, gap = offset+max(n, 1), gap || n == 0
	}
	result.Fragments = s.fragments
	return result, nil
}

type salvager struct {
	file
	data   []byte
	block  block
	loaded unpacked
	seen   tally

	fragments []kv.Fragment
}

// frameAt returns the role and size of the intact frame at offset, or zeros. It
// unpacks a data block.
func (s *salvager) frameAt(w *wire.Window, offset int64) (frame.Role, int64) {
	n, r, c := frame.Header(w.From(offset, frame.HeaderBytes))
	// The limit keeps noise cheap to cross. Only a huge root is beyond it.
	if r < frame.Data || r > frame.Spans || c > frame.None || n > min(s.Size-offset, 4*frame.MaxDataBytes) {
		return 0, 0
	}
	stored := w.From(offset, int(n))[:n]
	if r == frame.Data {
		if _, err := s.decodeBlock(stored, offset, &s.data, &s.block); err != nil || !s.loaded.unpack(&s.block, kv.AllVersions) {
			return 0, 0
		}
		return r, n
	}
	payload, err := s.Unframe(stored, offset, r, nil)
	if err != nil {
		return 0, 0
	}
	if r == frame.Spans {
		fragments, _ := spanPage(payload).fragments()
		for _, f := range fragments {
			if s.seen.addFragment(f) == nil {
				s.fragments = append(s.fragments, f)
			}
		}
	}
	return r, n
}
