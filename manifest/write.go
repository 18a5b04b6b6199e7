package manifest

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/internal/base/spare"
	"github.com/varve/varve/internal/wire"
)

// chunkBytes is how much of a manifest Write collects before it writes. The
// manifest of a store with long keys or many tables has megabytes, and a buffer
// for all of it at every edit would take much of a small memory budget.
const chunkBytes = 128 << 10

// idleBuffers holds the buffers of Write. A store with a small budget writes a manifest
// so often that they would otherwise be much of its garbage.
var idleBuffers spare.List[[]byte]

// Encode returns the bytes of a manifest that holds v. To save them, prefer
// Write, which needs little memory and refuses a manifest that Read would.
func (v *Version) Encode() []byte {
	e := newEncoder(nil)
	for range e.encode(v) {
		// The buffer keeps every field.
	}
	return e.finish()
}

// Write writes a manifest that holds v to an empty file, through a small buffer.
// It fails if the manifest would pass 1 GiB, which is the most that Read accepts.
// After an error the file holds no valid manifest.
func (v *Version) Write(f io.WriterAt) error { return v.write(f, maxBytes) }

func (v *Version) write(f io.WriterAt, limitBytes int64) error {
	const usualRecordBytes = 128 // of a table, apart from its keys
	var keyBytes int64
	for _, t := range v.Tables {
		keyBytes += int64(len(t.Smallest) + len(t.Largest))
	}
	if keyBytes > limitBytes {
		return v.errTooLarge(limitBytes)
	}

	expectedBytes := keyBytes + int64(1+v.tableCount())*usualRecordBytes
	buffer := idleBuffers.Get()
	if buffer == nil {
		buffer = new([]byte)
	}
	e := newEncoder(slices.Grow((*buffer)[:0], wire.HeaderBytes+int(min(expectedBytes, 2*chunkBytes))))
	defer func() {
		*buffer = e.buf
		idleBuffers.Put(buffer)
	}()
	for range e.encode(v) {
		if e.size() > limitBytes {
			return v.errTooLarge(limitBytes)
		}
		if len(e.buf) >= chunkBytes {
			if err := e.flush(f); err != nil {
				return err
			}
		}
	}
	if e.flushedBytes == 0 {
		_, err := f.WriteAt(e.finish(), 0)
		return err
	}
	// The header holds the record's length and checksum, so it is written last.
	if err := e.flush(f); err != nil {
		return err
	}
	_, err := f.WriteAt(e.appendHeader(nil), 0)
	return err
}

func (v *Version) errTooLarge(limitBytes int64) error {
	return fmt.Errorf("varve: a manifest of %d tables, with the first and last key of each, would pass the limit of %d bytes; "+
		"use shorter keys, or spread the data over several stores", v.tableCount(), limitBytes)
}

// An encoder builds a manifest in one buffer, which may be flushed between
// top-level fields. It allocates nothing for each table.
type encoder struct {
	id           uint64
	buf          []byte // starts with room for the header, until the first flush
	flushedBytes int64
	checksum     uint32 // of the part of the record that has been summed
}

// newEncoder returns an encoder that overwrites buffer, which may be nil.
func newEncoder(buffer []byte) *encoder {
	id := wire.NewID()
	return &encoder{
		id:       id,
		buf:      append(buffer[:0], make([]byte, wire.HeaderBytes)...),
		checksum: wire.Checksum(wire.Place(id, wire.HeaderBytes), nil),
	}
}

func (e *encoder) size() int64 { return e.flushedBytes + int64(len(e.buf)) }

// sumBuffer extends the checksum over the buffered part of the record.
func (e *encoder) sumBuffer() {
	record := e.buf
	if e.flushedBytes == 0 {
		record = record[wire.HeaderBytes:]
	}
	e.checksum = wire.Checksum(uint64(e.checksum), record) // A CRC continues from its seed.
}

func (e *encoder) flush(f io.WriterAt) error {
	if len(e.buf) == 0 {
		return nil
	}
	e.sumBuffer()
	_, err := f.WriteAt(e.buf, e.flushedBytes)
	e.flushedBytes = e.size()
	e.buf = e.buf[:0]
	return err
}

// finish returns the whole manifest, of which nothing may have been flushed.
func (e *encoder) finish() []byte {
	e.sumBuffer()
	e.appendHeader(e.buf[:0])
	return e.buf
}

// appendHeader appends the header, once all of the record has been summed.
func (e *encoder) appendHeader(dst []byte) []byte {
	h := fileHeader{id: e.id, recordBytes: uint64(e.size() - wire.HeaderBytes), recordChecksum: uint64(e.checksum)}
	return h.append(dst)
}

// encode appends v's record to the buffer, and yields after each top-level field.
func (e *encoder) encode(v *Version) func(yield func() bool) {
	return func(yield func() bool) {
		e.buf = appendNumbers(e.buf, tagCounters, v.NextNumber, v.FlushedSeq)
		if !yield() {
			return
		}
		for _, log := range v.Logs {
			e.buf = appendFileRecord(e.buf, tagLog, log)
			if !yield() {
				return
			}
		}
		for _, f := range v.ValueFiles() {
			e.buf = appendFileRecord(e.buf, tagValues, f.File)
			if !yield() {
				return
			}
		}
		for level := range Levels {
			tables := v.level(level)
			for i, t := range tables {
				prefetchKeys(tables, i+prefetchTables)
				e.buf = appendTable(e.buf, level, t)
				if !yield() {
					return
				}
			}
		}
	}
}

// prefetchTables is how far ahead of the encoder the keys of tables are prefetched.
const prefetchTables = 8

// prefetchKeys starts to load the keys of table i, if there is one. Keys lie all
// over the heap, and waiting for each in turn is much of the cost of encoding.
func prefetchKeys(tables []*Table, i int) {
	if i < len(tables) && len(tables[i].Smallest) > 0 && len(tables[i].Largest) > 0 {
		offheap.Prefetch(&tables[i].Smallest[0])
		offheap.Prefetch(&tables[i].Largest[0])
	}
}

// beginField starts a field whose length is not yet known, and returns where its
// value starts. It leaves one byte for the length, which is enough for most.
func beginField(dst []byte, tag byte) (_ []byte, valueStart int) {
	return append(dst, tag, 0), len(dst) + 2
}

// endField fills in the length of the field whose value runs from valueStart to
// the end of dst.
func endField(dst []byte, valueStart int) []byte {
	var length [binary.MaxVarintLen64]byte
	n := binary.PutUvarint(length[:], uint64(len(dst)-valueStart))
	dst[valueStart-1] = length[0]
	if n > 1 {
		dst = slices.Insert(dst, valueStart, length[1:n]...)
	}
	return dst
}

func appendNumbers(dst []byte, tag byte, numbers ...uint64) []byte {
	dst, start := beginField(dst, tag)
	return endField(wire.AppendUvarints(dst, numbers...), start)
}

func appendFile(dst []byte, tag byte, f File) []byte {
	return appendNumbers(dst, tag, f.Number, f.ID, uint64(f.Size))
}

// appendFileRecord appends the record of a log or a value file.
func appendFileRecord(dst []byte, tag byte, f File) []byte {
	dst, start := beginField(dst, tag)
	return endField(appendFile(dst, tagFile, f), start)
}

func appendTable(dst []byte, level int, t *Table) []byte {
	dst, start := beginField(dst, tagTable)
	dst = appendFile(dst, tagFile, t.File)
	dst = appendSummary(dst, level, t)
	if t.DeadBytes != 0 || t.HiddenBytes != 0 || len(t.Expiring) > 0 {
		dst = appendGarbage(dst, &t.Garbage)
	}
	if len(t.Values) > 0 {
		dst = appendPointers(dst, t)
	}
	if t.Receipt.ID != 0 {
		dst = appendFile(dst, tagIngestRecord, t.Receipt)
	}
	return endField(dst, start)
}

func appendSummary(dst []byte, level int, t *Table) []byte {
	dst, start := beginField(dst, tagSummary)
	dst = append(dst, byte(level))
	return endField(wire.AppendProperties(dst, t.Properties), start)
}

func appendGarbage(dst []byte, g *Garbage) []byte {
	dst, start := beginField(dst, tagGarbage)
	dst = wire.AppendUvarints(dst, uint64(g.DeadBytes), uint64(g.HiddenBytes), uint64(len(g.Expiring)))
	for _, e := range g.Expiring {
		dst = wire.AppendUvarints(dst, uint64(e.At), uint64(e.Bytes))
	}
	return endField(dst, start)
}

func appendPointers(dst []byte, t *Table) []byte {
	dst, start := beginField(dst, tagPointers)
	dst = wire.AppendUvarints(dst, uint64(t.LargestValue), uint64(len(t.Values)))
	for _, f := range t.Values {
		dst = wire.AppendUvarints(dst, f.Number, uint64(f.LiveBytes))
	}
	return endField(dst, start)
}
