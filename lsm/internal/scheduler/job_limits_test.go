package scheduler

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/lsm/internal/config"
)

func TestTheNumberOfJobsFollowsFromCoresBudgetAndLevel0(t *testing.T) {
	const calm, due, behind = 2, 8, 12 // runs in level 0
	memory := offheap.System{PhysicalBytes: 1 << 40, ContainerBytes: offheap.Unlimited, SpareAddressBytes: offheap.Unlimited}
	for _, c := range []struct {
		cores     int
		budgetMiB int64
		jobs      [3]int
	}{
		{64, 4, [3]int{1, 1, 1}},
		{64, 16, [3]int{1, 1, 2}},
		{1, 256, [3]int{1, 1, 2}},
		{2, 256, [3]int{1, 1, 2}},
		{64, 256, [3]int{3, 4, 4}},
		{8, 512, [3]int{3, 4, 8}},
	} {
		cfg := config.New(config.Settings{MemoryBudget: c.budgetMiB << 20}, config.Machine{Cores: c.cores, Memory: memory})
		for i, runs := range []int{calm, due, behind} {
			throttle := Throttle{Shape: Shape{Level0Runs: runs}}
			assert.Equal(t, c.jobs[i], throttle.JobLimits(cfg).Jobs, "%+v with %d runs", c, runs)
		}
	}
}
