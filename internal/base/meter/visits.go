package meter

import "sync/atomic"

// visits counts the entries that reads have looked at in this process, whether
// or not they returned them. The cost tests compare it with what was returned.
var visits struct {
	enabled atomic.Bool
	count   atomic.Int64
}

// Visit notes that a read has looked at n entries. Until Visits has been called,
// it writes nothing, so readers on different cores share no cache line.
func Visit(n int) {
	if visits.enabled.Load() {
		visits.count.Add(int64(n))
	}
}

// Visits returns the number of entries that reads have looked at since its first
// call. It is for tests.
func Visits() int64 {
	visits.enabled.Store(true)
	return visits.count.Load()
}
