package wire

import (
	"bytes"

	"github.com/varve/varve/kv"
)

// AppendProperties appends the encoding of p.
func AppendProperties(dst []byte, p kv.Properties) []byte {
	dst = AppendBytes(AppendBytes(dst, p.Smallest), p.Largest)
	return AppendUvarints(dst, p.MinSeq, p.MaxSeq,
		uint64(p.Entries), uint64(p.Keys), uint64(p.Deletes), uint64(p.RawBytes), uint64(p.Spans))
}

// Properties takes what AppendProperties wrote, and copies the keys.
func (d *Decoder) Properties() kv.Properties {
	p := kv.Properties{
		Smallest: bytes.Clone(d.Bytes()), Largest: bytes.Clone(d.Bytes()),
		MinSeq: d.Uvarint(), MaxSeq: d.Uvarint(),
		Entries: d.Size(), Keys: d.Size(), Deletes: d.Size(), RawBytes: d.Size(), Spans: d.Size(),
	}
	if !possible(&p) {
		d.fail()
	}
	return p
}

// possible reports whether p could describe a table, which is never empty.
func possible(p *kv.Properties) bool {
	validKeys := max(len(p.Smallest), len(p.Largest)) <= kv.MaxBoundBytes && bytes.Compare(p.Smallest, p.Largest) <= 0
	validSeqs := p.MinSeq > 0 && p.MinSeq <= p.MaxSeq && p.MaxSeq <= kv.MaxSeq
	validCounts := p.Keys+p.Spans > 0 && max(p.Keys, p.Deletes) <= p.Entries
	return validKeys && validSeqs && validCounts
}
