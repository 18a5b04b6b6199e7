package scheduler

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestWriterKeepsStepWithAFlush(t *testing.T) {
	th := Throttle{Flushing: true}
	assert.False(t, th.Holds(0.3))
	assert.True(t, th.Holds(0.6))
	th.FlushProgress = 0.5
	assert.False(t, th.Holds(0.6))
}

func TestDeeperLevelOrMoreGarbageCostsMoreCompactionForEachByte(t *testing.T) {
	cost := func(th Throttle) (compacted int64) {
		th.Compacting = true
		for th.Wrote(1000); th.Holds(0); compacted++ {
			th.Compacted(1)
		}
		return compacted
	}
	assert.Zero(t, cost(Throttle{Shape: Shape{Level0Runs: slowRuns - 1}}))
	assert.EqualValues(t, 1000, cost(Throttle{Shape: Shape{Level0Runs: slowRuns}}))
	assert.EqualValues(t, 4000, cost(Throttle{Shape: Shape{Level0Runs: slowRuns + 4}}))
	assert.Greater(t, cost(Throttle{Shape: Shape{Garbage: 0.5}}), int64(4000))
}

func TestCompactionIsBehindFromTheDepthThatSlowsWriters(t *testing.T) {
	for runs := range stopRuns {
		assert.Equal(t, runs >= slowRuns, (&Throttle{Shape: Shape{Level0Runs: runs}}).Behind(), "%d runs", runs)
	}
	assert.True(t, (&Throttle{Shape: Shape{Garbage: 0.5}}).Behind())
}

func TestNobodyWaitsForWorkThatIsNotRunning(t *testing.T) {
	th := Throttle{Shape: Shape{Level0Runs: stopRuns}}
	th.Wrote(1 << 30)
	assert.False(t, th.Holds(1))
	assert.False(t, th.Shallow())
}
