package pipeline

import (
	"bytes"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

var errRefused, errDisk = errors.New("refused"), errors.New("disk fault")

// A guardFunc is given the earlier commits as one batch.
type guardFunc func(earlier *batch.Batch) error

func (g guardFunc) Check(earlier []*batch.Batch) error { return g(joinBatches(earlier)) }

func joinBatches(batches []*batch.Batch) *batch.Batch {
	joined := new(batch.Batch)
	for _, b := range batches {
		joined.Data = append(joined.Data, b.Data...)
		joined.Entries += b.Entries
	}
	return joined
}

// A commitFunc is stages that do all their work in the first.
type commitFunc func(*batch.Batch) error

func (commitFunc) appendPending(dst []*batch.Batch) []*batch.Batch { return dst }
func (commitFunc) completeGroup(*group) (time.Duration, error)     { return time.Hour, nil }

func (f commitFunc) logGroup(g *group, logged []byte) error {
	b := joinBatches(g.batches)
	switch {
	case !bytes.Equal(logged, b.Data):
		return errors.New("the frame is not the group's batches")
	case b.Entries == 0:
		return nil
	}
	return f(b)
}

func (q *Queue) write(b *batch.Batch, guard Guard) error { return q.Write(b, b.Data, guard) }

func put(key string, valueBytes int) *batch.Batch {
	b := new(batch.Batch)
	b.Add(kv.Put, []byte(key), make([]byte, valueBytes))
	return b
}

func keysOf(b *batch.Batch) string {
	var keys strings.Builder
	var e kv.Entry
	for d := (wire.Decoder{Rest: b.Data}); len(d.Rest) > 0; {
		batch.Next(&d, &e)
		keys.Write(e.Key)
	}
	return keys.String()
}

// A rig is a queue, in a bubble, whose commits wait for the test.
type rig struct {
	Queue
	t       *testing.T
	groups  chan string
	results chan error
}

// withRig starts the test with a write of "0" being committed, so that others queue.
func withRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, groups: make(chan string, 1), results: make(chan error)}
		r.Lock = new(sync.Mutex)
		r.Stages = commitFunc(func(b *batch.Batch) error {
			r.groups <- keysOf(b)
			return <-r.results
		})
		r.start(put("0", 0), nil)
		test(t, r)
	})
}

func (r *rig) start(b *batch.Batch, guard Guard) chan error {
	done := make(chan error, 1)
	go func() { done <- r.write(b, guard) }()
	synctest.Wait()
	return done
}

func (r *rig) finish(group string, result error) {
	require.Equal(r.t, group, <-r.groups)
	r.results <- result
	synctest.Wait()
}

func TestWritersThatWaitShareTheNextCommitAndItsResult(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		first := put("a", 0)
		a, b := r.start(first, nil), r.start(put("b", 0), nil)
		r.finish("0", nil)
		c := r.start(put("c", 0), nil)
		require.Zero(t, len(a)+len(b), "a write returned before its commit did")
		r.finish("ab", errDisk)
		r.finish("c", nil)
		require.Equal(t, []error{errDisk, errDisk, nil}, []error{<-a, <-b, <-c})
		require.Equal(t, put("a", 0), first)
	})
}

func TestGroupIsBoundedButALargeBatchGoesAlone(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		for i, size := range []int{maxGroupBytes / 3, maxGroupBytes / 3, maxGroupBytes / 2, 2 * maxGroupBytes, 0} {
			r.start(put("abcde"[i:i+1], size), nil)
		}
		for _, group := range []string{"0", "ab", "c", "d", "e"} {
			r.finish(group, nil)
		}
	})
}

func TestGuardSeesWhatWasAdmittedBeforeItAndRefusesOnlyItsOwnBatch(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		var seen []string
		guard := func(result error) Guard {
			return guardFunc(func(earlier *batch.Batch) error {
				seen = append(seen, keysOf(earlier))
				return result
			})
		}
		a, b := r.start(put("a", 0), guard(errRefused)), r.start(put("b", 0), nil)
		c, d := r.start(put("c", 0), guard(errRefused)), r.start(put("d", 0), guard(nil))
		r.finish("0", nil)
		r.finish("bd", errDisk)
		require.Equal(t, []error{errRefused, errDisk, errRefused, errDisk}, []error{<-a, <-b, <-c, <-d})

		require.Equal(t, errRefused, r.write(put("e", 0), guard(errRefused)))
		require.Empty(t, r.groups, "there was nothing to commit")
		require.Equal(t, []string{"", "b", "b", ""}, seen)
	})
}

func TestGuardedIncrementsAreNeitherLostNorRepeated(t *testing.T) {
	const writers, each = 8, 200
	var mu sync.Mutex
	var counter, unlocked, acknowledged atomic.Int64
	checkLocked := func() {
		if mu.TryLock() {
			unlocked.Add(1)
			mu.Unlock()
		}
	}
	q := Queue{Lock: &mu, Stages: commitFunc(func(b *batch.Batch) error {
		checkLocked()
		runtime.Gosched()
		counter.Add(int64(b.Entries))
		return nil
	})}
	var won [writers * each]atomic.Bool // by the value that was read
	var wg sync.WaitGroup
	for range writers {
		wg.Go(func() {
			for done := 0; done < each; {
				read := counter.Load()
				if q.write(put("k", 0), guardFunc(func(earlier *batch.Batch) error {
					if checkLocked(); counter.Load()+int64(earlier.Entries) != read {
						return errRefused
					}
					return nil
				})) == nil {
					if done++; counter.Load() > read && !won[read].Swap(true) {
						acknowledged.Add(1)
					}
				}
			}
		})
	}
	wg.Wait()
	require.Zero(t, unlocked.Load())
	require.Equal(t, []int64{writers * each, writers * each}, []int64{counter.Load(), acknowledged.Load()})
}

// startRecovering is start for a write that may panic with an error.
func (r *rig) startRecovering(b *batch.Batch, guard Guard) chan error {
	done := make(chan error, 1)
	go func() {
		defer func() {
			if p, ok := recover().(error); ok {
				done <- fmt.Errorf("panic: %w", p)
			}
		}()
		done <- r.write(b, guard)
	}()
	synctest.Wait()
	return done
}

func TestAPanicInAGuardReachesOnlyItsOwnWriter(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		panics := guardFunc(func(*batch.Batch) error { panic(errRefused) })
		leader, b := r.startRecovering(put("a", 0), panics), r.start(put("b", 0), nil)
		follower, d := r.startRecovering(put("c", 0), panics), r.start(put("d", 0), nil)
		r.finish("0", nil)
		r.finish("bd", nil)
		require.EqualError(t, <-leader, "panic: refused")
		require.EqualError(t, <-follower, "panic: refused")
		require.NoError(t, errors.Join(<-b, <-d))
	})
}
