package garbage

import (
	"math/rand/v2"
	"slices"

	"github.com/varve/varve/manifest"
)

// pinnedGarbage is the garbage of a table that snapshots or transactions may still need,
// and so pin in place.
type pinnedGarbage struct {
	versions garbageSample
	// tombstoneBytes is the size of the tombstones that have no older version in the table.
	// In the last level they hide nothing, and only an older transaction needs them, to
	// find its conflicts.
	tombstoneBytes int64
}

// A garbageSample says which snapshots a table's garbage is kept for. It is a
// weighted random sample, so its size does not depend on the number of snapshots.
// No snapshot outlives the open store, so it need not be saved.
type garbageSample struct {
	parts     []pinnedBytes
	partBytes int64 // a part takes in more until it has this much
}

// pinnedBytes are bytes that were written at the sequence number from and replaced at
// until. The snapshots in [from, until) can see them.
type pinnedBytes struct {
	from, until uint64
	bytes       int64
}

const maxSampleParts = 128

// add adds to the sample. When the list is full, it joins neighbouring parts.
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
	// The parts are added again, each filled to twice the mean size. That halves the list.
	all := s.parts
	s.parts = nil
	s.partBytes = 2*sumBytes(all)/maxSampleParts + 1
	for _, part := range all {
		s.add(part)
	}
}

// absorb makes p stand for other too. It keeps the sequence numbers of one of the two,
// chosen at random in proportion to their bytes, so that the sample stays unbiased.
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

// Unpinned estimates the garbage of t that none of the snapshots, which are ascending, can
// see. It implements compaction.Policy.Unpinned. untraced is the value that a merge of t
// would have for compaction.Merge.Untraced.
func (n *Notes) Unpinned(t *manifest.Table, snapshots []uint64, untraced uint64) (bytes int64) {
	garbage := n.pinned.get(t)
	if garbage == nil {
		return 0
	}
	if t.MaxSeq <= untraced {
		bytes = garbage.tombstoneBytes
	}
	for _, part := range garbage.versions.parts {
		i, _ := slices.BinarySearch(snapshots, part.from)
		if i == len(snapshots) || snapshots[i] >= part.until {
			bytes += part.bytes
		}
	}
	return bytes
}
