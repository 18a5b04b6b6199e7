package compactor

import (
	"context"
	"slices"
	"sync"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/lsm/internal/scheduler"
)

// runningJobs lists the jobs that are under way, and shares the workers among them. No
// other lock is taken under its own.
//
// Each job has one worker of its own, and may borrow more for the subcompactions of one
// slice. A job may start when all the workers are taken, so that it need not wait for the
// end of a slice. There is thus at most one worker more than the limit, which bounds the
// memory of the merges.
type runningJobs struct {
	mu           sync.Mutex
	jobs         []*compaction.Job
	workers      int           // in use, by all the jobs
	lackedWorker bool          // a job could not start, and workers have not come back since
	ended        chan struct{} // closed when the last job ends
	overlaps     int64         // how many jobs have started while another was running
}

// list returns a copy.
func (r *runningJobs) list() []*compaction.Job {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.jobs)
}

// hasRoom reports whether another job may start.
func (r *runningJobs) hasRoom(limits scheduler.JobLimits) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.jobs) >= limits.Jobs {
		return false
	}
	r.lackedWorker = r.workers > limits.Workers
	return !r.lackedWorker
}

func (r *runningJobs) add(job *compaction.Job) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.jobs) == 0 {
		r.ended = make(chan struct{})
	} else {
		r.overlaps++
	}
	r.jobs = append(r.jobs, job)
	r.workers++
}

func (r *runningJobs) remove(job *compaction.Job) {
	r.mu.Lock()
	defer r.mu.Unlock()
	i := slices.Index(r.jobs, job)
	r.jobs = slices.Delete(r.jobs, i, i+1)
	r.workers--
	if len(r.jobs) == 0 {
		close(r.ended)
	}
}

// awaitNone returns once no job is running. The caller keeps new ones from starting.
func (r *runningJobs) awaitNone(ctx context.Context) error {
	r.mu.Lock()
	none, ended := len(r.jobs) == 0, r.ended
	r.mu.Unlock()
	if none {
		return nil
	}
	select {
	case <-ended:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// borrowWorkers returns how many a running job may use beside its own. That is an equal
// share of the limit, as far as it is free.
func (r *runningJobs) borrowWorkers(limit int) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	share := (limit + len(r.jobs) - 1) / len(r.jobs)
	borrowed := max(min(share-1, limit-r.workers), 0)
	r.workers += borrowed
	return borrowed
}

// returnWorkers reports whether a job may have been waiting for them.
func (r *runningJobs) returnWorkers(n int) (awaited bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.workers -= n
	awaited = n > 0 && r.lackedWorker
	if awaited {
		r.lackedWorker = false
	}
	return awaited
}

func (r *runningJobs) overlapCount() int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.overlaps
}
