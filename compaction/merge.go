package compaction

import (
	"bytes"
	"math"
	"slices"

	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// A Merge joins sorted runs of entries, and drops those that no reader can see. It is
// the inner loop of a flush and of a compaction.
type Merge struct {
	Inputs     []kv.Cursor    // made with kv.AllVersions
	Spans      []kv.Coverer   // the range deletes of the inputs
	Start, End []byte         // a nil End is unbounded
	Snapshots  []uint64       // the sequence numbers of open snapshots, ascending
	Older      []manifest.Run // what lies under the output, for tombstones to hide
	// Now, unless zero, is a time that no reader is before. An entry that has expired
	// by then becomes a tombstone.
	Now int64
	// Settled, unless zero, is the sequence number that all older entries are raised to,
	// so that their numbers take no room in a table. It must come from [Job.Settled],
	// which explains when that is safe.
	Settled uint64
	// Untraced is the sequence number of the oldest open transaction, or kv.MaxSeq. A
	// tombstone up to it is dropped as soon as it hides nothing. One above it is kept
	// while any snapshot is older, since a transaction finds its conflicts by it. Zero
	// treats every snapshot as a transaction.
	Untraced uint64
	// Progress, if set, is told now and then how many more entries and bytes
	// have been read. An error from it ends the merge.
	Progress func(entries int, bytes int64) error
}

// AddMemtable adds as an input what a memtable holds at seq, which may be kv.AllVersions.
func (m *Merge) AddMemtable(mem *memtable.Table, seq uint64) {
	cursor := new(memtable.Cursor)
	cursor.Reset(mem, seq)
	m.Inputs = append(m.Inputs, cursor)
	if mem.Spans() != nil {
		m.Spans = append(m.Spans, rangeDeletesAt{mem.Spans(), seq})
	}
}

// A rangeDeletesAt leaves out the range deletes that are above seq.
type rangeDeletesAt struct {
	kv.Coverer
	seq uint64
}

func (r rangeDeletesAt) Cover(key []byte, seq uint64) (kv.Cover, error) {
	return r.Coverer.Cover(key, min(seq, r.seq))
}

// A Sink takes what survives a merge, in order of keys, and the newest version of a key
// first. A fragment of range deletes comes before the entries whose keys it covers. The
// arguments are valid only until the call returns.
type Sink interface {
	// Add is told which entries are the first of their keys.
	Add(e *kv.Entry, newKey bool) error
	AddFragment(f kv.Fragment) error
}

const (
	// progressBytes is how much a merge reads between two calls of Progress.
	progressBytes = 64 << 10
	// seqBytes is what Progress counts for an entry besides its key and value.
	seqBytes = 8
)

// These stand for the stripe of the previous version of a key where there is none.
const (
	beforeFirstKey = -1
	noNewerVersion = math.MaxInt // above every stripe
)

// Run merges the inputs, and gives out all that survives.
//
// The snapshots cut the sequence numbers into stripes, of which the oldest is stripe 0.
// A reader sees either all of a stripe or none of it. So of the versions and range deletes
// that a key has in one stripe, only the newest matters. A tombstone is dropped too, once
// it hides nothing and no transaction needs it.
func (m Merge) Run(out Sink) error {
	input := m.cursor()
	rangeDeletes, err := m.newFragmenter(input, out)
	if err != nil {
		return err
	}
	var (
		key         []byte
		newerStripe = beforeFirstKey // of the previous version of key, kept or not
		versions    = versionWriter{out: out}
		changed     kv.Entry // a copy, since the input's entry must not be changed
		entries     int      // since the last call of Progress
		readBytes   int64    // likewise
	)
	for e := input.SeekGE(m.Start); e != nil; e = input.Next() {
		if newerStripe == beforeFirstKey || !bytes.Equal(e.Key, key) {
			if !kv.Below(e.Key, m.End) {
				break
			}
			key = append(key[:0], e.Key...)
			newerStripe = noNewerVersion
			versions.startKey()
			if err := rangeDeletes.advance(key); err != nil {
				return err
			}
		}
		entries++
		readBytes += int64(len(e.Key) + len(e.Value) + seqBytes)
		if e.Kind.Expires() && m.Now != 0 && !e.Live(m.Now) {
			// An expired entry still hides older versions, so it cannot simply be dropped.
			changed = kv.Entry{Key: e.Key, Seq: e.Seq, Kind: kv.Delete}
			e = &changed
		}

		stripe := m.stripe(e.Seq)
		switch {
		case stripe >= newerStripe:
			// A newer version lies between the same two snapshots, so no reader sees this one.
		case rangeDeletes.hides(e.Seq, stripe):
			// A range delete covers it for every reader that could see it.
		case e.Kind != kv.Delete:
			// Some reader sees this value.
			err = versions.keep(m.raise(e, &changed))
		case stripe > 0 && e.Seq > m.Untraced:
			// A transaction may have begun before this tombstone, and finds its conflict by it.
			err = versions.keep(m.raise(e, &changed))
		case m.olderMayHave(key, key):
			// A deeper level may have the key, which would come back without this tombstone.
			err = versions.keep(m.raise(e, &changed))
		default:
			// The tombstone is needed only if an older version survives this merge for
			// the sake of a snapshot. In stripe 0 none can, so there it is always dropped.
			versions.deferTombstone(e.Seq)
		}
		if err != nil {
			return err
		}
		newerStripe = stripe

		if readBytes >= progressBytes && m.Progress != nil {
			if err := m.Progress(entries, readBytes); err != nil {
				return err
			}
			entries, readBytes = 0, 0
		}
	}
	if err := input.Err(); err != nil {
		return err
	}
	return rangeDeletes.finish()
}

// raise returns e if it is not below m.Settled, and otherwise a copy in scratch that has
// that sequence number.
func (m *Merge) raise(e, scratch *kv.Entry) *kv.Entry {
	if e.Seq >= m.Settled {
		return e
	}
	*scratch = kv.Entry{Key: e.Key, Value: e.Value, Seq: m.Settled, Kind: e.Kind}
	return scratch
}

// A versionWriter gives a sink the surviving versions of one key at a time. It holds back
// the tombstones that are needed only if an older version of the key is kept.
type versionWriter struct {
	out        Sink
	keptAny    bool
	tombstones []uint64 // the sequence numbers of those held back, newest first
}

func (k *versionWriter) startKey() {
	k.keptAny = false
	k.tombstones = k.tombstones[:0]
}

func (k *versionWriter) deferTombstone(seq uint64) { k.tombstones = append(k.tombstones, seq) }

// keep gives the sink e, after the deferred tombstones, which hide e from newer readers.
func (k *versionWriter) keep(e *kv.Entry) error {
	for _, seq := range k.tombstones {
		if err := k.out.Add(&kv.Entry{Key: e.Key, Seq: seq, Kind: kv.Delete}, !k.keptAny); err != nil {
			return err
		}
		k.keptAny = true
	}
	k.tombstones = k.tombstones[:0]
	newKey := !k.keptAny
	k.keptAny = true
	return k.out.Add(e, newKey)
}

func (m *Merge) cursor() kv.Cursor {
	if len(m.Inputs) == 1 {
		return m.Inputs[0]
	}
	c := new(merge.Cursor)
	c.Reset(m.Inputs, kv.AllVersions)
	return c
}

// stripe returns the number of snapshots that are too old to see a write at seq.
func (m *Merge) stripe(seq uint64) int {
	stripe, _ := slices.BinarySearch(m.Snapshots, seq)
	return stripe
}

// olderMayHave reports whether a table under the output reaches into [smallest, largest].
func (m *Merge) olderMayHave(smallest, largest []byte) bool {
	for _, run := range m.Older {
		if i := run.Search(smallest); i < len(run) && bytes.Compare(run[i].Smallest, largest) <= 0 {
			return true
		}
	}
	return false
}
