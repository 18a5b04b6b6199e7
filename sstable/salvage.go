package sstable

import (
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// Identify returns the ID and the LoadID that a table was written with, from
// its header or, if that is damaged, its footer.
func Identify(t Table) (id, load uint64, err error) {
	raw, err := format.ReadHeaderOrFooter(wire.Source{Name: t.Name, File: t.File}, t.Size)
	h := decodeFileHeader(raw)
	return h.id, h.loadID, err
}

// Salvaged says what Salvage found besides entries.
type Salvaged struct {
	// Finished is true if anything shows that the table was written to its end.
	Finished bool
	// EndsInGap is true if the table ends in a damaged region: range deletes may be
	// missing, or entries after the last one found.
	EndsInGap bool
	// Fragments are the range deletes that are intact.
	Fragments []kv.Fragment
}

// Salvage gives fn, in order, the entries of every intact block of a damaged table.
// afterGap tells it that an entry follows a damaged region, where others may be
// missing. Salvage needs no part of the table but the blocks themselves, and t.ID.
func Salvage(t Table, fn func(e *kv.Entry, afterGap bool) error) (Salvaged, error) {
	s := salvager{file: newFile(t)}
	w := wire.Window{Source: s.Source, Size: t.Size}
	footer, err := s.readFooter()
	// A file that is cut off after its header seems to end in a footer, but one
	// without the offset of the properties.
	result := Salvaged{Finished: err == nil && footer.propsStart != 0, EndsInGap: true}
	for offset := int64(wire.HeaderBytes); offset+frame.HeaderBytes <= t.Size; {
		role, size := s.frameAt(&w, offset)
		if w.Err != nil {
			return result, w.Err
		}
		if size == 0 {
			// The next intact frame may start at any offset.
			s.afterDamage = true
			offset++
			continue
		}
		switch role {
		case frame.Data:
			if err := s.yieldEntries(fn); err != nil {
				return result, err
			}
		case frame.Filter, frame.Index, frame.Properties:
			// These follow all the entries and range deletes. If no damage lies between
			// the last entry and here, then nothing is missing from the end.
			if !s.afterDamage {
				result.EndsInGap = false
			}
		}
		result.Finished = result.Finished || role == frame.Properties
		offset += size
	}
	result.Fragments = s.fragments
	return result, nil
}

// A salvager walks the frames of a table without its index.
type salvager struct {
	file
	data   []byte
	block  block
	loaded unpacked
	seen   tally

	afterDamage bool // something has been skipped since the last entry
	fragments   []kv.Fragment
}

// yieldEntries gives fn the entries of the loaded block. It takes one that is out of
// order for damage.
func (s *salvager) yieldEntries(fn func(e *kv.Entry, afterDamage bool) error) error {
	for i := range s.loaded.entries {
		e := &s.loaded.entries[i]
		shared, sameKey, err := s.seen.check(e)
		if err != nil {
			s.afterDamage = true
			continue
		}
		s.seen.add(e, shared, sameKey)
		if err := fn(e, s.afterDamage); err != nil {
			return err
		}
		s.afterDamage = false
	}
	return nil
}

// maxSalvagedFrameBytes bounds what is checksummed for each offset in a damaged region
// that happens to look like a frame. The only real frame that is larger is a huge
// root, which Salvage does not need.
const maxSalvagedFrameBytes = 4 * frame.MaxDataBytes

// frameAt returns the role and size of the intact frame at offset, or zeros. It unpacks
// a data block into s.loaded, and adds the range deletes of a span page to s.fragments.
func (s *salvager) frameAt(w *wire.Window, offset int64) (frame.Role, int64) {
	n, r, c := frame.Header(w.From(offset, frame.HeaderBytes))
	if r < frame.Data || r > frame.Spans || c > frame.None || n > min(s.Size-offset, maxSalvagedFrameBytes) {
		return 0, 0
	}
	stored := w.From(offset, int(n))[:n]
	if r == frame.Data {
		if _, err := s.decodeBlock(stored, offset, &s.data, &s.block); err != nil || !s.loaded.unpackAll(&s.block) {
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
