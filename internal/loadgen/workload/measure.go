package workload

import (
	"cmp"
	"context"
	"errors"
	"math"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	unlimited = math.MaxInt64 / 2

	maxLatency     = time.Hour
	reportInterval = time.Millisecond      // between a worker's touches of shared memory
	sampleInterval = 10 * time.Millisecond // at first; see timeline
	spinTime       = 2 * time.Millisecond  // more than a timer is commonly late by
)

// errFinished is how a step says that its worker has nothing more to do.
var errFinished = errors.New("finished")

// A step does what is timed as one, and says how many operations that was.
type step func(*worker) (ops int64, err error)

// A task is a workload made ready for a store.
type task struct {
	step       step
	ops        int64  // shared out among the workers
	opsEach    int64  // for progress, where each worker goes on until errFinished
	timedPer   string // what a step is, if not one operation
	background step   // repeated, uncounted, for as long as the workers run
	writes     bool
	crash      bool // time the opening of what a kill would leave afterwards
	after      func(workers []*worker, done int64)
}

// A measurement is one timed run of a task.
type measurement struct {
	task
	threads  int
	duration time.Duration // 0: no limit
	rate     float64       // 0: no limit
	progress func(fraction float64)

	start      time.Time
	done       atomic.Int64
	timeline   timeline
	peakMemory int64
}

func (m *measurement) run(parent context.Context, s *store) (Result, error) {
	ctx, cancel := context.WithCancelCause(parent)
	defer cancel(nil)
	workers := make([]*worker, m.threads)
	for i := range workers {
		workers[i] = newWorker(s, i, m.threads)
		workers[i].quota = (m.ops - int64(i) + int64(m.threads) - 1) / int64(m.threads)
	}
	extra := newWorker(s, 0, 1)

	var timed, untimed sync.WaitGroup
	var extraErr error
	m.start = time.Now()
	if m.background != nil {
		untimed.Go(func() {
			for extraErr == nil && ctx.Err() == nil {
				_, extraErr = m.background(extra)
			}
			cancel(extraErr)
		})
	}
	for _, w := range workers {
		timed.Go(func() {
			if err := cmp.Or(m.drive(ctx, w), w.endScan()); err != nil {
				cancel(err)
			}
		})
	}
	untimed.Go(func() { m.watch(ctx) })
	timed.Wait()
	err := context.Cause(ctx)
	cancel(nil)
	untimed.Wait()
	if err = cmp.Or(parent.Err(), err, extraErr); err != nil {
		return Result{}, err
	}
	r := m.summarize(workers)
	r.PutBytes += extra.putBytes
	if m.after != nil {
		m.after(workers, r.Ops)
	}
	return r, nil
}

// drive is the timed loop. The end of one step is the start of the next, so a
// latency includes the harness's making and checking of that operation.
//
// At a fixed rate a step starts when it was due, however late it really is: the
// operations that queue behind a stall are each charged their wait.
func (m *measurement) drive(ctx context.Context, w *worker) error {
	step, deadline := m.step, cmp.Or(m.duration, unlimited)
	var gap float64 // nanoseconds between operations, over all workers
	if m.rate > 0 {
		gap = float64(time.Second) / m.rate
	}
	var reported int64
	var nextReport time.Duration
	now := time.Since(m.start)
	for w.ops < w.quota && now < deadline {
		began := now
		if gap > 0 {
			began = time.Duration(min(gap*float64(w.turn(w.ops)), float64(deadline)))
			if now = m.waitUntil(ctx, now, began); now >= deadline || now < began {
				break
			}
		}
		ops, err := step(w)
		now = time.Since(m.start)
		w.ops += ops
		w.worst = max(w.worst, now-began)
		_ = w.latency.RecordValue(int64(min(now-began, maxLatency))) // fails only out of range
		if errors.Is(err, errFinished) {
			break
		} else if err != nil {
			return err
		}
		if now >= nextReport {
			m.done.Add(w.ops - reported)
			reported, nextReport = w.ops, now+reportInterval
			if ctx.Err() != nil {
				break
			}
		}
	}
	m.done.Add(w.ops - reported)
	w.ended = now
	return nil
}

// waitUntil spins for the last stretch, or a late timer would pass for a slow
// engine. It returns the time, which is before due only if ctx has ended.
func (m *measurement) waitUntil(ctx context.Context, now, due time.Duration) time.Duration {
	for ; now < due && ctx.Err() == nil; now = time.Since(m.start) {
		if due-now > spinTime {
			time.Sleep(min(due-now-spinTime, 100*time.Millisecond)) // short naps notice ctx without a timer to allocate
		} else {
			runtime.Gosched()
		}
	}
	return now
}

// watch samples throughput and memory until ctx ends.
func (m *measurement) watch(ctx context.Context) {
	ticker := time.NewTicker(sampleInterval)
	defer ticker.Stop()
	total := float64(cmp.Or(m.opsEach*int64(m.threads), m.ops))
	for tick := 0; ; tick++ {
		select {
		case <-ctx.Done():
			m.peakMemory = max(m.peakMemory, residentBytes())
			return
		case <-ticker.C:
		}
		now, done := time.Since(m.start), m.done.Load()
		m.timeline.add(now, done)
		if tick%10 != 0 {
			continue
		}
		m.peakMemory = max(m.peakMemory, residentBytes())
		fraction := float64(done) / total
		if m.duration > 0 {
			fraction = max(float64(done)/float64(m.ops), float64(now)/float64(m.duration))
		}
		m.progress(min(fraction, 1))
	}
}
