package lsm_test

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"strconv"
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

// A value that starts with this says when its key expires, in Unix milliseconds.
const expiryMark = "expires at "

func expiring(at time.Time, value string) string {
	return fmt.Sprintf("%s%016d%s", expiryMark, at.UnixMilli(), value)
}

func (p pair) expiry() time.Time {
	digits, ok := strings.CutPrefix(p.value, expiryMark)
	if !ok {
		return time.Time{}
	}
	millis, _ := strconv.ParseInt(digits[:16], 10, 64)
	return time.UnixMilli(millis)
}

func (p pair) expired(now time.Time) bool { return !p.expiry().IsZero() && !now.Before(p.expiry()) }

// A write is a put, a delete or, if it has a span, a range delete.
type write struct {
	pair
	delete bool
	span   *lsm.Range
}

func putOf(key, value string) write { return write{pair: pair{key, value}} }

// keys returns the range that w writes.
func (w write) keys() lsm.Range {
	if w.span != nil {
		return *w.span
	}
	return lsm.Range{Start: []byte(w.key), End: lsm.After([]byte(w.key))}
}

// A writer is a *lsm.DB or a *lsm.Txn.
type writer interface {
	Put(key, value []byte) error
	PutExpiring(key, value []byte, at time.Time) error
	Delete(key []byte) error
	DeleteRange(lsm.Range) error
}

func (w write) to(dst writer) error {
	switch {
	case w.span != nil:
		return dst.DeleteRange(*w.span)
	case w.delete:
		return dst.Delete([]byte(w.key))
	case w.expiry().IsZero():
		return dst.Put([]byte(w.key), []byte(w.value))
	}
	return dst.PutExpiring([]byte(w.key), []byte(w.value), w.expiry())
}

func batchOf(writes []write) *lsm.Batch {
	b := new(lsm.Batch)
	for _, w := range writes {
		switch {
		case w.span != nil:
			b.DeleteRange(*w.span)
		case w.delete:
			b.Delete([]byte(w.key))
		default:
			b.PutExpiring([]byte(w.key), []byte(w.value), w.expiry())
		}
	}
	return b
}

// apply returns s after w, and what that took out. It may change s.
func (s state) apply(w write) (after, removed state) {
	start, _ := s.search(string(w.keys().Start))
	removed = slices.Clone(s.within(w.keys()))
	if w.delete || w.span != nil {
		return slices.Delete(s, start, start+len(removed)), removed
	}
	return slices.Replace(s, start, start+len(removed), w.pair), removed
}

// An oracle knows what a store holds, and each state that a crash may leave.
type oracle struct {
	mu    sync.Mutex
	state state // with what has expired since the last call of live
	digest
	history []moment // the first is the state at the start
	acked   int      // the latest moment that the store has acknowledged
	durable int      // and the latest that it has promised to be on disk
}

// A digest stands for a state.
type digest struct {
	hash     uint64
	expiring state // never changed in place
}

func (d digest) hashAt(now time.Time) uint64 {
	for _, p := range d.expiring {
		if p.expired(now) {
			d.hash -= p.hash()
		}
	}
	return d.hash
}

// A moment is the state that a commit led to, or would have.
type moment struct {
	digest
	at time.Time // when it was acknowledged; zero if it never was
}

func newOracle(s state) *oracle {
	o := new(oracle)
	for _, p := range s {
		o.apply(write{pair: p})
	}
	o.history = []moment{{digest: o.digest}}
	return o
}

func (o *oracle) apply(w write) (removed state) {
	o.state, removed = o.state.apply(w)
	o.hash -= removed.hash()
	if len(o.expiring.within(w.keys())) > 0 {
		o.expiring, _ = slices.Clone(o.expiring).apply(write{span: new(w.keys())})
	}
	if !w.delete && w.span == nil {
		if o.hash += w.hash(); !w.expiry().IsZero() {
			o.expiring, _ = slices.Clone(o.expiring).apply(w)
		}
	}
	return removed
}

// live returns what the store holds now.
func (o *oracle) live() state {
	o.mu.Lock()
	defer o.mu.Unlock()
	now := time.Now()
	for _, p := range o.expiring {
		if p.expired(now) {
			o.apply(write{pair: p, delete: true})
		}
	}
	return o.state
}

// commit makes the writes, as one commit, in both db and o.
func (o *oracle) commit(db *lsm.DB, mode lsm.SyncMode, writes ...write) error {
	return o.commitBy(mode, writes, func() error {
		if len(writes) == 1 {
			return writes[0].to(db)
		}
		return db.Write(batchOf(writes))
	})
}

// load is commit as a bulk load, of writes that are all puts.
func (o *oracle) load(db *lsm.DB, writes []write) error {
	return o.commitBy(lsm.SyncAlways, writes, func() error {
		l, distinct := db.NewLoader(), map[string]bool{}
		defer func() { _ = l.Close() }()
		for _, w := range writes {
			if distinct[w.key] = true; l.PutExpiring([]byte(w.key), []byte(w.value), w.expiry()) != nil {
				break // Commit repeats the error
			}
		}
		report, err := l.Commit(context.Background())
		if want := (lsm.LoadReport{Keys: int64(len(distinct)), Duplicates: int64(len(writes) - len(distinct))}); err == nil && report != want {
			err = fmt.Errorf("the load reports %+v, not %+v", report, want)
		}
		return err
	})
}

func (o *oracle) commitBy(mode lsm.SyncMode, writes []write, commit func() error) error {
	if batchOf(writes).Len() == 0 { // no commit at all, so an earlier one that failed may still be the last
		return commit()
	}
	var removed []state
	o.mu.Lock()
	for _, w := range writes {
		removed = append(removed, o.apply(w))
	}
	o.history = append(o.history, moment{digest: o.digest})
	o.mu.Unlock()

	err := commit()

	o.mu.Lock()
	defer o.mu.Unlock()
	if err != nil {
		for i, w := range slices.Backward(writes) {
			o.apply(write{span: new(w.keys())})
			for _, p := range removed[i] {
				o.apply(write{pair: p})
			}
		}
		if errors.Is(err, lsm.ErrConflict) {
			o.history = o.history[:len(o.history)-1]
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
	h, now := got.hash(), time.Now()
	for i, m := range slices.Backward(o.history) {
		if m.hashAt(now) == h && i >= int(p) {
			return nil
		} else if m.hashAt(now) == h {
			return fmt.Errorf("the store went back to commit %d, though %d was promised", i, p)
		}
	}
	return fmt.Errorf("the store holds no prefix of its %d commits: beside the latest, %s", len(o.history)-1, o.state.diff(got))
}
