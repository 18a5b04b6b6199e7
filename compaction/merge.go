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

// A Merge joins runs of entries, and drops those that no reader can see.
type Merge struct {
	Inputs     []kv.Cursor    // made with kv.AllVersions
	Spans      []kv.Coverer   // the range deletes of the inputs
	Start, End []byte         // a nil End is unbounded
	Snapshots  []uint64       // the sequence numbers of open snapshots, ascending
	Older      []manifest.Run // what lies under the output, for tombstones to hide
	// Now, unless zero, is a time that no reader is before. What has expired by
	// then becomes a tombstone.
	Now int64
	// Settled is zero, or from Job.Settled. Entries up to it are all given that sequence number,
	// which then takes no room.
	Settled uint64
	// Untraced is a sequence number up to which no reader asks whether a key was
	// written. Such a tombstone goes as soon as it hides nothing, even if a snapshot
	// is older. Later ones are kept, as traces by which transactions find conflicts.
	Untraced uint64
	// Progress, if set, is told now and then how many more entries and bytes
	// have been read. An error from it ends the merge.
	Progress func(entries int, bytes int64) error
}

// AddMemtable makes an input of what a memtable holds at seq, or kv.AllVersions.
func (m *Merge) AddMemtable(mem *memtable.Table, seq uint64) {
	cursor := new(memtable.Cursor)
	cursor.Reset(mem, seq)
	if m.Inputs = append(m.Inputs, cursor); mem.Spans() != nil {
		m.Spans = append(m.Spans, rangesAt{mem.Spans(), seq})
	}
}

type rangesAt struct {
	kv.Coverer
	seq uint64
}

func (r rangesAt) Cover(key []byte, seq uint64) (kv.Cover, error) {
	return r.Coverer.Cover(key, min(seq, r.seq))
}

// A Sink takes what survives a merge, in order of keys. A fragment comes before
// the entries that it reaches. Nothing is valid after the call.
type Sink interface {
	// Add is told which entries are the first of their keys.
	Add(e *kv.Entry, newKey bool) error
	AddFragment(f kv.Fragment) error
}

const progressBytes = 64 << 10

// Run gives out all that survives.
//
// Snapshots cut the sequence numbers into stripes, and of the versions and range
// deletes that a key has in one stripe only the newest can be seen. A delete in
// the oldest stripe goes too, once there is nothing left for it to hide.
func (m Merge) Run(out Sink) error {
	input := m.cursor()
	ranges, err := m.newSweep(input, out)
	if err != nil {
		return err
	}
	var (
		key        []byte
		lastStripe = -1 // of the key's latest version, or -1 before any key
		versions   = keyVersions{out: out}
		changed    kv.Entry
		entries    int
		read       int64
	)
	for e := input.SeekGE(m.Start); e != nil; e = input.Next() {
		if lastStripe < 0 || !bytes.Equal(e.Key, key) {
			if !kv.Below(e.Key, m.End) {
				break
			}
			key = append(key[:0], e.Key...)
			lastStripe = math.MaxInt
			versions.startKey()
			if err := ranges.advance(key); err != nil {
				return err
			}
		}
		entries++
		read += int64(len(e.Key) + len(e.Value) + 8)
		if e.Kind.Expires() && m.Now != 0 && !e.Live(m.Now) {
			changed = kv.Entry{Key: e.Key, Seq: e.Seq, Kind: kv.Delete}
			e = &changed
		}
		stripe := m.stripe(e.Seq)
		switch {
		case stripe >= lastStripe:
			// A newer version lies between the same two snapshots, so no reader sees this one.
		case ranges.hides(e.Seq, stripe):
			// A range delete covers it for every reader that could see it.
		case e.Kind == kv.Delete && (stripe == 0 || e.Seq <= m.Untraced) && !m.mayHide(key, key):
			// No deeper level has the key, so the tombstone is needed only if an older
			// version survives this merge. In the oldest stripe none can.
			versions.deferTombstone(e.Seq)
		default:
			if e.Seq < m.Settled {
				changed = kv.Entry{Key: e.Key, Value: e.Value, Seq: m.Settled, Kind: e.Kind}
				e = &changed
			}
			if err := versions.keep(e); err != nil {
				return err
			}
		}
		lastStripe = stripe
		if read >= progressBytes && m.Progress != nil {
			if err := m.Progress(entries, read); err != nil {
				return err
			}
			entries, read = 0, 0
		}
	}
	if err := input.Err(); err != nil {
		return err
	}
	return ranges.finish()
}

// keyVersions gives a sink the surviving versions of one key at a time.
type keyVersions struct {
	out        Sink
	keptAny    bool
	tombstones []uint64 // that are dropped unless an older version is kept; newest first
}

func (k *keyVersions) startKey() {
	k.keptAny = false
	k.tombstones = k.tombstones[:0]
}

func (k *keyVersions) deferTombstone(seq uint64) { k.tombstones = append(k.tombstones, seq) }

func (k *keyVersions) keep(e *kv.Entry) error {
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

func (m *Merge) stripe(seq uint64) int {
	stripe, _ := slices.BinarySearch(m.Snapshots, seq)
	return stripe
}

func (m *Merge) mayHide(smallest, largest []byte) bool {
	for _, run := range m.Older {
		if i := run.Search(smallest); i < len(run) && bytes.Compare(run[i].Smallest, largest) <= 0 {
			return true
		}
	}
	return false
}
