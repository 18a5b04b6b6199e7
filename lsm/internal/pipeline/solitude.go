package pipeline

import "sync"

const (
	firstStreak = 3
	maxStreak   = 1 << 10
)

// A Solitude tells whether large commits have a store to themselves, so that nobody
// is likely to wait behind one. It costs other commits nothing: they show in the
// sequence numbers. The zero Solitude is ready, for any number of goroutines.
type Solitude struct {
	mu       sync.Mutex
	expected uint64 // the store's sequence number, if nothing else has been written
	streak   int    // of large commits with nothing between them
	needed   int    // the streak that counts as being alone, once it is above firstStreak
}

// Alone records a commit of some writes, to a store that is at seq, and reports
// whether enough commits before it have been alone. Each time that answer proves
// wrong it takes a longer streak, so a writer that comes seldom is seldom held up.
func (s *Solitude) Alone(seq uint64, writes int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	needed := max(s.needed, firstStreak)
	switch {
	case seq == s.expected:
		s.streak = min(s.streak+1, maxStreak)
	case s.streak >= needed:
		s.needed = min(4*needed, maxStreak)
		s.streak = 0
	default:
		s.streak = 0
	}
	s.expected = seq + uint64(writes)
	return s.streak >= needed
}
