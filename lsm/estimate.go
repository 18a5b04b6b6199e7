package lsm

// An Estimate is about how much a range holds.
type Estimate struct {
	Keys  int64
	Bytes int64 // of the keys and values, before compression
}

// Estimate returns about how many live keys a range has, and the bytes of those
// keys and their values. Both are within a fifth, on uneven data too. A range with
// few keys is counted with a scan.
//
// It samples a few hundred blocks, however large the range, and reads no large
// value. Where sizes are very uneven or most entries are dead, it samples more, up
// to about 20,000 blocks, and may walk the memtables. In a range that is too large
// to be read within that bound, it can still miss a few huge values, above all those
// that compress to almost nothing, or a few live keys among very many dead ones.
func (db *DB) Estimate(r Range) (Estimate, error) {
	e, err := db.reader().Estimate(r.Start, r.End)
	return Estimate(e), err
}
