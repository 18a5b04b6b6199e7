package workload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"runtime/pprof"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// unlimited is a count or a duration that is never reached, and can be added to without overflow.
	unlimited = math.MaxInt64 / 2

	maxLatency     = time.Hour             // the top of the latency histogram
	reportInterval = time.Millisecond      // how often a worker adds to the shared count
	sampleInterval = 10 * time.Millisecond // the initial sampling interval of the timeline
	spinTime       = 2 * time.Millisecond  // longer than a timer's usual lateness

	// ticksPerProgress is how many sampling intervals pass between readings of the
	// process's memory, and between reports of progress.
	ticksPerProgress = 10
)

// errFinished is returned by a step whose worker has nothing more to do.
var errFinished = errors.New("finished")

// A step is the unit of work that is timed. It returns how many operations it did.
type step func(*worker) (ops int64, err error)

// A task is a workload made ready for a store.
type task struct {
	step       step
	ops        int64  // the total, which is divided among the workers
	opsEach    int64  // for a full scan, the entries that each worker will read; otherwise 0
	timedPer   string // describes a step, if it is not one operation
	background step   // if not nil, is repeated untimed for as long as the workers run
	writes     bool   // the task changes the store
	crash      bool   // a timed recovery follows the task

	// before, if not nil, runs untimed, and the workers start as soon as it returns.
	before func(context.Context, *worker) error
	// after, if not nil, is called once the workers have finished without error.
	after func(workers []*worker, done int64)
	// release, if not nil, is called last, however the task has ended.
	release func() error
}

// repeat runs a step on w until it has done ops operations.
func repeat(ctx context.Context, w *worker, ops int64, do step) error {
	for w.ops < ops {
		n, err := do(w)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		w.ops += n
	}
	return nil
}

// stepsPerGroup is how many steps are timed together when latencies are not wanted.
const stepsPerGroup = 16

// groupSteps makes t read the clock and record a latency only once in stepsPerGroup steps.
// Doing so for each would add a tenth to the time of the fastest operations.
func (t *task) groupSteps() {
	if t.timedPer != "" {
		return // Each step is many operations already.
	}
	single := t.step
	t.timedPer = fmt.Sprintf("%d operations", stepsPerGroup)
	t.step = func(w *worker) (ops int64, err error) {
		// A step finds its place in the task from w.ops, to which the caller will add ops.
		start := w.ops
		for end := min(start+stepsPerGroup, w.quota); w.ops < end && err == nil; w.ops += ops {
			ops, err = single(w)
		}
		ops = w.ops - start
		w.ops = start
		return ops, err
	}
}

// A measurement is one timed run of a task.
type measurement struct {
	task
	threads  int
	duration time.Duration // 0: no limit
	rate     float64       // 0: no limit
	progress func(fraction float64)

	profilePath  string // where to write a CPU profile, if anywhere
	skipSettling bool   // nothing needs the compactions that the task leaves to be done

	start      time.Time
	done       atomic.Int64
	timeline   timeline
	peakMemory int64
}

// runProfiled calls run, under the CPU profiler if m.profilePath is set.
func (m *measurement) runProfiled(ctx context.Context, s *store) (_ Result, err error) {
	if m.profilePath == "" {
		return m.run(ctx, s)
	}
	f, err := os.Create(m.profilePath)
	if err != nil {
		return Result{}, err
	}
	defer func() { err = cmp.Or(err, f.Close()) }()
	if err := pprof.StartCPUProfile(f); err != nil {
		return Result{}, err
	}
	defer pprof.StopCPUProfile()
	return m.run(ctx, s)
}

// run runs the task on the store, with one goroutine for each worker, one for sampling
// and one for any background step. It waits for them all, and the first error stops them
// all.
func (m *measurement) run(parent context.Context, s *store) (_ Result, err error) {
	if m.release != nil {
		defer func() { err = cmp.Or(err, m.release()) }()
	}
	ctx, cancel := context.WithCancelCause(parent)
	defer cancel(nil)
	workers := make([]*worker, m.threads)
	for i := range workers {
		workers[i] = newWorker(s, i, m.threads)
		workers[i].quota = (m.ops - int64(i) + int64(m.threads) - 1) / int64(m.threads)
	}
	backgroundWorker := newWorker(s, 0, 1)
	if m.before != nil {
		if err := m.before(ctx, backgroundWorker); err != nil {
			return Result{}, err
		}
	}

	var timed, untimed sync.WaitGroup
	var backgroundErr error
	m.start = time.Now()
	if m.background != nil {
		untimed.Go(func() {
			for backgroundErr == nil && ctx.Err() == nil {
				_, backgroundErr = m.background(backgroundWorker)
			}
			cancel(backgroundErr)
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
	err = context.Cause(ctx)
	cancel(nil)
	untimed.Wait()
	if err = cmp.Or(parent.Err(), err, backgroundErr); err != nil {
		return Result{}, err
	}
	r := m.summarize(workers)
	r.PutBytes += backgroundWorker.putBytes
	if m.after != nil {
		m.after(workers, r.Ops)
	}
	return r, nil
}

// drive is the timed loop. The end of one step is the start of the next, so a latency
// includes the time that the harness takes to build and check the operation.
//
// At a fixed rate, a latency runs from when the step was due, however late it started.
// This avoids coordinated omission: each operation that queues behind a stall is charged
// its wait.
func (m *measurement) drive(ctx context.Context, w *worker) error {
	step := m.step
	deadline := cmp.Or(m.duration, unlimited)
	var interval float64 // nanoseconds between operations, over all workers
	if m.rate > 0 {
		interval = float64(time.Second) / m.rate
	}
	var reported int64
	var nextReport time.Duration
	now := time.Since(m.start)
	for w.ops < w.quota && now < deadline {
		began := now
		if interval > 0 {
			began = time.Duration(min(interval*float64(w.turn(w.ops)), float64(deadline)))
			now = m.waitUntil(ctx, now, began)
			if now >= deadline || now < began {
				break
			}
		}
		ops, err := step(w)
		now = time.Since(m.start)
		w.ops += ops
		w.worst = max(w.worst, now-began)
		// RecordValue fails only for a value above maxLatency.
		_ = w.latency.RecordValue(int64(min(now-began, maxLatency)))
		if errors.Is(err, errFinished) {
			break
		}
		if err != nil {
			return err
		}
		if now >= nextReport {
			m.done.Add(w.ops - reported)
			reported = w.ops
			nextReport = now + reportInterval
			if ctx.Err() != nil {
				break
			}
		}
	}
	m.done.Add(w.ops - reported)
	w.ended = now
	return nil
}

// waitUntil waits until due and returns the time, which is earlier only if ctx has
// ended. It spins for the last spinTime, because a late timer would be counted as the
// engine's latency.
func (m *measurement) waitUntil(ctx context.Context, now, due time.Duration) time.Duration {
	for ; now < due && ctx.Err() == nil; now = time.Since(m.start) {
		if due-now > spinTime {
			// Short sleeps notice the end of ctx, and unlike a timer they allocate nothing.
			time.Sleep(min(due-now-spinTime, 100*time.Millisecond))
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
		now := time.Since(m.start)
		done := m.done.Load()
		m.timeline.add(now, done)
		if tick%ticksPerProgress != 0 {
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
