package deadranges

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

const (
	// A cut takes about as long as a scan takes over this many dead entries.
	entriesPerCut = 32
	// So many cuts are allowed however little the ranges save.
	freeCuts = 256
	// One call to Adopt takes up at most this many findings.
	adoptionsPerCall = 8
	// Testing every key of a larger batch would hold up other writers.
	maxEntriesToCut = 16 << 10
)

// A Keeper maintains the dead ranges of a store. Readers report findings, and
// whoever holds the store's writer lock adopts them.
//
// Invariant: from a set's validFrom until the next set replaces it, no key in a
// confirmed range is live at or after its DeadFrom, and no key has been put in a watched
// range since its watchedSince. So Cut or Clear, and the step that makes the commit
// visible, must lie within one hold of the writer lock.
//
// Current, Report and HasFindings are for anyone. The other methods need the writer
// lock, and take a time that does not depend on how many entries a range covers.
// The lock of findings comes after the writer lock.
type Keeper struct {
	// MaxBytes limits the memory of the set. It is set before the first use.
	MaxBytes int64

	current atomic.Pointer[Set]
	cuts    int64 // since the last adoption

	hasFindings atomic.Bool
	findings    struct {
		sync.Mutex
		queue []Finding
		bytes int64
	}
}

// Current returns the dead ranges.
func (k *Keeper) Current() *Set { return k.current.Load() }

// Report copies in a finding, unless too many are waiting to be adopted.
func (k *Keeper) Report(f Finding) {
	if f.empty() {
		return
	}
	k.findings.Lock()
	defer k.findings.Unlock()
	if k.findings.bytes < k.MaxBytes/4 {
		k.findings.queue = append(k.findings.queue, f.owned())
		k.findings.bytes += f.bytes()
		k.hasFindings.Store(true)
	}
}

func (f *Finding) bytes() int64 { return (&Range{Start: f.Start, End: f.End}).bytes() }

// HasFindings reports whether there is anything to Adopt.
func (k *Keeper) HasFindings() bool { return k.hasFindings.Load() }

// Adopt takes up a few findings for a store that is at seq.
func (k *Keeper) Adopt(seq uint64) {
	findings := k.takeFindings()
	if len(findings) == 0 {
		return
	}
	tree := k.Current().tree()
	for i := range findings {
		tree = tree.add(&findings[i], seq)
	}
	k.cuts = 0
	k.publish(seq, tree)
}

// takeFindings removes the newest findings, which are the most likely to be true.
func (k *Keeper) takeFindings() []Finding {
	k.findings.Lock()
	defer k.findings.Unlock()
	queue := k.findings.queue
	left := max(len(queue)-adoptionsPerCall, 0)
	taken := slices.Clone(queue[left:])
	for i := range taken {
		k.findings.bytes -= taken[i].bytes()
	}
	k.findings.queue = slices.Delete(queue, left, len(queue))
	k.hasFindings.Store(left > 0)
	return taken
}

func (k *Keeper) publish(validFrom uint64, tree *node) {
	k.current.Store(newSet(validFrom, tree.shrink(k.MaxBytes)))
}

// Cut takes the keys that b puts out of the ranges. It must come before b is visible.
func (k *Keeper) Cut(b *batch.Batch) {
	set := k.Current()
	if set == nil || !b.HasPuts {
		return
	}
	if b.Entries > maxEntriesToCut {
		k.Clear()
		return
	}
	tree := set.root
	var e kv.Entry
	for d := (wire.Decoder{Rest: b.Data}); len(d.Rest) > 0 && tree != nil; {
		batch.Next(&d, &e)
		if !e.Kind.HasValue() || tree.find(e.Key) == nil {
			continue
		}
		k.cuts++
		if k.cuts > freeCuts+min(tree.totalWeight()/entriesPerCut, maxEntriesToCut) {
			// Keeping the ranges up has now cost more than finding them again would.
			tree = nil
		} else {
			tree = tree.cut(e.Key)
		}
	}
	if tree != set.root {
		k.publish(set.validFrom, tree)
	}
}

// Age drops the ranges that no reader has jumped since the last call, because every
// put pays a little for those that are kept.
func (k *Keeper) Age() {
	if set := k.Current(); set != nil {
		k.publish(set.validFrom, set.root.filter(func(r *Range) bool { return !r.unused.Swap(true) }))
	}
}

// Clear drops all the ranges.
func (k *Keeper) Clear() { k.current.Store(nil) }
