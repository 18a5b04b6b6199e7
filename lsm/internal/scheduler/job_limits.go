package scheduler

import (
	"github.com/varve/varve/compaction"
	"github.com/varve/varve/lsm/internal/config"
)

// minBudgetForTwoJobs is the least budget that has room for the buffers of a second merge.
const minBudgetForTwoJobs = 16 << 20

// JobLimits say how much compaction may be under way at one moment.
type JobLimits struct {
	// Jobs is how many jobs may run at the same time.
	Jobs int
	// Workers is among how many goroutines those jobs may be cut in all.
	Workers int
}

// JobLimits returns the limits for a store in the state of t.
func (t *Throttle) JobLimits(cfg *config.Config) JobLimits {
	workers := cfg.Workers
	if t.Behind() {
		workers = cfg.MostWorkers // Writers are being slowed, so their cores are free.
	}
	jobs := workers
	if t.Level0Runs < (compaction.Policy{}).Level0Runs() {
		jobs = max(jobs-1, 1) // The last place is kept for level 0, which is not due yet.
	}
	if t.Behind() && cfg.Budget >= minBudgetForTwoJobs {
		jobs = max(jobs, 2) // Even on one core, writers must not wait for one long job.
	}
	return JobLimits{Jobs: jobs, Workers: workers}
}
