package sstable

import (
	"encoding/binary"
	"errors"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// Identify returns the id in either of a table's stamps.
func Identify(t Table) (uint64, error) {
	src := wire.Source{Name: t.Name, File: t.File}
	stamp, err := format.ReadStamp(src, 0, 0)
	if errors.Is(err, kv.ErrCorrupt) {
		stamp, err = format.ReadStamp(src, t.Size-wire.StampBytes, 0)
	}
	return stamp.ID, err
}

// Salvaged says what Salvage found besides entries.
type Salvaged struct {
	// Finished is true if anything shows that the table was written to its end.
	Finished bool
	// EndsInGap is true if entries may be missing after the last one found.
	EndsInGap bool
}

// Salvage gives fn, in order, the entries of every intact block of a damaged
// table, and tells it where others may be missing before one. It needs no part
// of the table but the blocks themselves, and t.ID.
func Salvage(t Table, fn func(e *kv.Entry, afterGap bool) error) (Salvaged, error) {
	s := salvager{file: file{Source: wire.Source{Name: t.Name, File: t.File}, id: t.ID, size: t.Size}}
	w := wire.Window{Source: s.Source, Size: t.Size}
	_, err := format.ReadStamp(s.Source, t.Size-wire.StampBytes, t.ID)
	result, gap := Salvaged{Finished: err == nil, EndsInGap: true}, false
	for offset := int64(wire.StampBytes); offset+frameHeaderBytes <= t.Size; {
		r, n := s.frameAt(&w, offset)
		if w.Err != nil {
			return result, w.Err
		}
		for i := 0; r == roleData && i < len(s.loaded.items); i++ {
			s.loaded.entry(i, &s.entry)
			shared, sameKey, err := s.seen.check(&s.entry)
			if err != nil {
				gap = true
				continue
			}
			s.seen.add(&s.entry, shared, sameKey)
			if err := fn(&s.entry, gap); err != nil {
				return result, err
			}
			gap = false
		}
		result.Finished = result.Finished || r == roleProperties
		result.EndsInGap = result.EndsInGap && (gap || r <= roleData)
		offset, gap = offset+max(n, 1), gap || n == 0
	}
	return result, nil
}

type salvager struct {
	file
	data   []byte
	block  block
	loaded unpacked
	entry  kv.Entry
	seen   tally
}

// frameAt returns the role and size of the intact frame at offset, or zeros. It
// unpacks a data block.
func (s *salvager) frameAt(w *wire.Window, offset int64) (role, int64) {
	header := w.From(offset, frameHeaderBytes)
	n := frameHeaderBytes + int64(binary.LittleEndian.Uint32(header[sumBytes:]))
	r, c := role(header[frameHeaderBytes-1]>>4), Compression(header[frameHeaderBytes-1]&15)
	if r < roleData || r > roleProperties || c > None || n > min(s.size-offset, frameHeaderBytes+maxPayloadBytes) {
		return 0, 0
	}
	frame := w.From(offset, int(n))[:n]
	if r != roleData {
		if _, err := s.unframe(frame, offset, r, nil); err != nil {
			return 0, 0
		}
	} else if _, err := s.decodeBlock(frame, offset, &s.data, &s.block); err != nil || !s.loaded.unpack(&s.block, kv.AllVersions) {
		return 0, 0
	}
	return r, n
}
