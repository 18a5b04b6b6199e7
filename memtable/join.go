package memtable

import (
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/base/keysort"
)

// A joiner merges adjacent runs into one, because a seek has to search every run.
//
// The seeks do that work themselves, and only once the extra searches have cost about as
// much as the join will. So a table that is never scanned pays nothing, and a first scan
// does not wait for a sort. A long join is done in steps, one for each seek.
type joiner struct {
	mu       sync.Mutex
	underWay atomic.Bool

	// The join that is under way:
	inputs []*run
	merger merger
	output *run
}

const (
	// One seek in seekOdds, chosen at random, counts for them all, so that seeks on
	// different cores seldom write to one cache line.
	seekOdds = 8
	// nodesPerSearch is how many nodes a join merges in the time that a seek takes to
	// search one more run.
	nodesPerSearch = 32
	// A run is copied only to take in at least 1/minGrowth of its length. That bounds the
	// copies of one run, which idle cursors may keep from being collected.
	minGrowth = 16
	// joinStepBytes is how many bytes of nodes one seek merges, in under a millisecond.
	joinStepBytes = 256 << 10
)

// noteSeek tells the joiner of a seek among the first so many nodes, which has several
// runs to search. It may take a step of a join.
func (t *Table) noteSeek(keys int) {
	j := &t.joiner
	if !j.underWay.Load() && rand.Uint32()%seekOdds != 0 || !j.mu.TryLock() {
		return
	}
	defer j.mu.Unlock()
	if !j.underWay.Load() {
		runs := t.order.Load().runsOf(keys)
		for _, r := range runs {
			r.visits += seekOdds
		}
		inputs := worthJoining(runs)
		if inputs == nil {
			return
		}
		t.startJoin(inputs)
	}
	if t.continueJoin() {
		t.finishJoin()
	}
}

// worthJoining returns the longest tail of runs whose join the seeks have paid for, or nil.
func worthJoining(runs []*run) (inputs []*run) {
	var newerNodes, newerVisits int64
	for i, r := range slices.Backward(runs) {
		nodes := int64(len(r.nodes))
		if newerNodes*minGrowth >= nodes && newerVisits*nodesPerSearch >= nodes+newerNodes {
			inputs = runs[i:]
		}
		newerNodes += nodes
		newerVisits += int64(r.visits)
	}
	return inputs
}

// startJoin begins to join some adjacent runs.
func (t *Table) startJoin(inputs []*run) {
	first, end := inputs[0].first, inputs[len(inputs)-1].end()
	prefix := inputs[0].prefix
	for _, r := range inputs {
		prefix = commonPrefix(prefix, r.prefix)
	}
	j := &t.joiner
	j.inputs = inputs
	j.output = &run{
		first:  first,
		nodes:  make([]ref, 0, end-first),
		prefix: prefix,
		fences: make([]uint64, 0, (end-first)/fenceInterval+1),
	}
	j.merger.reset(t, len(prefix), 1)
	for _, r := range inputs {
		j.merger.add(r, 0)
	}
	j.merger.start()
	j.underWay.Store(true)
}

// continueJoin takes one step, and reports whether the output is complete.
func (t *Table) continueJoin() bool {
	j := &t.joiner
	out := j.output
	for mergedBytes := 0; mergedBytes < joinStepBytes; {
		node := j.merger.next()
		if node == 0 {
			return true
		}
		key := t.key(node)
		if len(out.nodes)%fenceInterval == 0 {
			out.fences = append(out.fences, keysort.Abbreviate(key, len(out.prefix)))
		}
		out.nodes = append(out.nodes, node)
		mergedBytes += max(nodeBytes+len(key), cacheLineBytes)
	}
	return false
}

// finishJoin puts the output in place of the inputs. Others may have added runs meanwhile.
func (t *Table) finishJoin() {
	j := &t.joiner
	for swapped := false; !swapped; {
		old := t.order.Load()
		i := slices.Index(old.runs, j.inputs[0])
		joined := *old
		joined.runs = slices.Concat(old.runs[:i], []*run{j.output}, old.runs[i+len(j.inputs):])
		swapped = t.order.CompareAndSwap(old, &joined)
	}
	j.inputs, j.output = nil, nil
	j.merger.reset(nil, 0, 0)
	j.underWay.Store(false)
}
