package garbage

import (
	"math/rand/v2"
	"slices"

	"github.com/varve/varve/manifest"
)

// pinnedGarbage is the garbage of a table that some readers may still need.
type pinnedGarbage struct {
	versions garbageSample
	// traceBytes are of tombstones with no older version in the table. In the last
	// level they hide nothing, and only a transaction that is older needs them.
	traceBytes int64
}

// A garbageSample says which snapshots a table's garbage is kept for. It is a
// weighted random sample, so its size does not depend on the number of snapshots.
// No snapshot outlives the open store, so it need not be saved.
type garbageSample struct {
	parts     []pinnedBytes
	partBytes int64 // a part takes in more until it has this much
}

// pinnedBytes are visible to the snapshots from one sequence number, at which they
// were written, to just before another, at which they were replaced.
type pinnedBytes struct {
	from, until uint64
	bytes       int64
}

const maxSampleParts = 128

func (s *garbageSample) add(more pinnedBytes) {
	if more.bytes <= 0 {
		return
	}
	if n := len(s.parts); n > 0 && s.parts[n-1].bytes < s.partBytes {
		s.parts[n-1].absorb(more)
		return
	}
	s.parts = append(s.parts, more)
	if len(s.parts) < maxSampleParts {
		return
	}
	// Parts that are twice as heavy as the mean can fill at most half of the list.
	all := s.parts
	s.parts, s.partBytes = nil, 2*sumBytes(all)/maxSampleParts+1
	for _, part := range all {
		s.add(part)
	}
}

// absorb makes p stand for other too. Either is chosen in proportion to its bytes.
func (p *pinnedBytes) absorb(other pinnedBytes) {
	p.bytes += other.bytes
	if rand.Int64N(p.bytes) < other.bytes {
		p.from, p.until = other.from, other.until
	}
}

func sumBytes(parts []pinnedBytes) (n int64) {
	for _, part := range parts {
		n += part.bytes
	}
	return n
}

// Unpinned is compaction.Policy.Unpinned for the given snapshots, which are
// ascending, and for merges with the given compaction.Merge.Untraced.
func (n *Notes) Unpinned(t *manifest.Table, snapshots []uint64, untraced uint64) (bytes int64) {
	garbage := n.pinned.get(t)
	if garbage == nil {
		return 0
	}
	if t.MaxSeq <= untraced {
		bytes = garbage.traceBytes
	}
	for _, part := range garbage.versions.parts {
		i, _ := slices.BinarySearch(snapshots, part.from)
		if i == len(snapshots) || snapshots[i] >= part.until {
			bytes += part.bytes
		}
	}
	return bytes
}
