package lsm_test

import (
	"fmt"
	"hash/maphash"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/varve/varve/lsm"
)

type pair struct{ key, value string }

// A state is a sorted map: what a store should hold.
type state []pair

func (s state) search(key string) (int, bool) {
	return slices.BinarySearchFunc(s, key, func(p pair, key string) int { return strings.Compare(p.key, key) })
}

func (s state) within(r lsm.Range) state {
	start, _ := s.search(string(r.Start))
	end := len(s)
	if r.End != nil {
		end, _ = s.search(string(r.End))
	}
	return s[start:max(start, end)]
}

func (s state) diff(got state) string {
	for i := range min(len(s), len(got)) {
		if s[i] != got[i] {
			return fmt.Sprintf("entry %d is %.40q = %.20q, not %.40q = %.20q", i, got[i].key, got[i].value, s[i].key, s[i].value)
		}
	}
	if len(s) != len(got) {
		return fmt.Sprintf("%d entries, not %d", len(got), len(s))
	}
	return ""
}

var hashSeed = maphash.MakeSeed()

func (p pair) hash() uint64 { return maphash.Comparable(hashSeed, p) }

func (s state) hash() (h uint64) {
	for _, p := range s {
		h += p.hash()
	}
	return h
}

type write struct {
	pair
	delete bool
}

// An oracle knows what a store holds, and each state that a crash may leave.
type oracle struct {
	mu      sync.Mutex
	state   state
	hash    uint64
	history []moment // the first is the state at the start
	acked   int      // the latest moment that the store has acknowledged
	durable int      // and the latest that it has promised to be on disk
}

// A moment is the state that a commit led to, or would have.
type moment struct {
	hash uint64
	at   time.Time // when it was acknowledged; zero if it never was
}

func newOracle(s state) *oracle {
	return &oracle{state: slices.Clone(s), hash: s.hash(), history: []moment{{hash: s.hash()}}}
}

func (o *oracle) apply(w write) (undo write) {
	i, found := o.state.search(w.key)
	undo = write{pair{key: w.key}, true}
	if found {
		undo = write{pair: o.state[i]}
		o.hash -= o.state[i].hash()
	}
	switch {
	case w.delete && found:
		o.state = slices.Delete(o.state, i, i+1)
	case !w.delete && found:
		o.state[i], o.hash = w.pair, o.hash+w.hash()
	case !w.delete:
		o.state, o.hash = slices.Insert(o.state, i, w.pair), o.hash+w.hash()
	}
	return undo
}

// commit makes the writes, as one commit, in both db and o.
func (o *oracle) commit(db *lsm.DB, mode lsm.SyncMode, writes ...write) error {
	var b lsm.Batch
	var undo []write
	o.mu.Lock()
	for _, w := range writes {
		if undo = append(undo, o.apply(w)); w.delete {
			b.Delete([]byte(w.key))
		} else {
			b.Put([]byte(w.key), []byte(w.value))
		}
	}
	o.history = append(o.history, moment{hash: o.hash})
	o.mu.Unlock()

	var err error
	switch w := writes[0]; {
	case len(writes) > 1:
		err = db.Write(&b)
	case w.delete:
		err = db.Delete([]byte(w.key))
	default:
		err = db.Put([]byte(w.key), []byte(w.value))
	}

	o.mu.Lock()
	defer o.mu.Unlock()
	if err != nil {
		for _, w := range slices.Backward(undo) {
			o.apply(w)
		}
		return err
	}
	o.acked = len(o.history) - 1
	if o.history[o.acked].at = time.Now(); mode == lsm.SyncAlways {
		o.durable = o.acked
	}
	return nil
}

// synced notes the result of a call that makes everything durable.
func (o *oracle) synced(err error) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if err == nil {
		o.durable = o.acked
	}
	return err
}

// A promise is the oldest moment that a crash may go back to.
type promise int

func (o *oracle) afterKill() promise {
	o.mu.Lock()
	defer o.mu.Unlock()
	return promise(o.acked)
}

// afterPowerCut takes the interval of SyncPeriodic, or zero for no such promise.
func (o *oracle) afterPowerCut(interval time.Duration) promise {
	o.mu.Lock()
	defer o.mu.Unlock()
	for i := o.acked; i > o.durable && interval > 0; i-- {
		if at := o.history[i].at; !at.IsZero() && time.Since(at) >= interval {
			return promise(i)
		}
	}
	return promise(o.durable)
}

// allows returns an error unless got is a prefix of the commits that keeps p.
// A commit that failed may be there, whole, as the last of them.
func (o *oracle) allows(p promise, got state) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	h := got.hash()
	for i, m := range slices.Backward(o.history) {
		if m.hash == h && i >= int(p) {
			return nil
		} else if m.hash == h {
			return fmt.Errorf("the store went back to commit %d, though %d was promised", i, p)
		}
	}
	return fmt.Errorf("the store holds no prefix of its %d commits: beside the latest, %s", len(o.history)-1, o.state.diff(got))
}
