package compaction

import (
	"bytes"
	"math"
	"slices"

	"github.com/varve/varve/internal/merge"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// A Merge joins runs of entries, and drops those that no reader can see.
type Merge struct {
	Inputs     []kv.Cursor    // made with kv.AllVersions
	Start, End []byte         // a nil End is unbounded
	Snapshots  []uint64       // the sequence numbers of open snapshots, ascending
	Older      []manifest.Run // what lies under the output, for tombstones to hide
	// Progress, if set, is told now and then how many more entries and bytes
	// have been read. An error from it ends the merge.
	Progress func(entries int, bytes int64) error
}

const progressBytes = 64 << 10

// Run gives emit each entry that survives, in order, and tells it which are the
// first for their keys.
//
// Snapshots cut the sequence numbers into stripes, and of a key's versions in
// one stripe only the newest can be seen. A tombstone in the oldest stripe goes
// too, once there is nothing left for it to hide.
func (m Merge) Run(emit func(e *kv.Entry, newKey bool) error) error {
	input := m.cursor()
	var (
		key        []byte
		lastStripe = -1 // of the key's latest version, or -1 before any key
		entries    int
		read       int64
	)
	for e := input.SeekGE(m.Start); e != nil; e = input.Next() {
		newKey := lastStripe < 0 || !bytes.Equal(e.Key, key)
		if newKey {
			if m.End != nil && bytes.Compare(e.Key, m.End) >= 0 {
				break
			}
			key, lastStripe = append(key[:0], e.Key...), math.MaxInt
		}
		stripe, _ := slices.BinarySearch(m.Snapshots, e.Seq)
		if stripe < lastStripe && (e.Kind != kv.Delete || stripe > 0 || m.mayHide(key)) {
			if err := emit(e, newKey); err != nil {
				return err
			}
		}
		lastStripe, entries = stripe, entries+1
		if read += int64(len(e.Key) + len(e.Value) + 8); read >= progressBytes && m.Progress != nil {
			if err := m.Progress(entries, read); err != nil {
				return err
			}
			entries, read = 0, 0
		}
	}
	return input.Err()
}

func (m Merge) cursor() kv.Cursor {
	if len(m.Inputs) == 1 {
		return m.Inputs[0]
	}
	c := new(merge.Cursor)
	c.Reset(m.Inputs, kv.AllVersions)
	return c
}

func (m Merge) mayHide(key []byte) bool {
	for _, run := range m.Older {
		if i := run.Search(key); i < len(run) && bytes.Compare(run[i].Smallest, key) <= 0 {
			return true
		}
	}
	return false
}
