package pipeline

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestABurstReadsTheClockSeldomAndACommitAfterAPauseReadsItAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		readings := 0
		c := commitClock{read: func() int64 {
			readings++
			return time.Now().UnixMilli()
		}}
		defer c.stop()
		for commits := 1000; commits < 1020; commits++ {
			readings = 0
			for range commits {
				require.Equal(t, time.Now().UnixMilli(), c.now())
			}
			require.Less(t, readings, commits/10)
			time.Sleep(reuseLimit)
			synctest.Wait()
		}
	})
}

func TestACommitsTimeIsNeverLateAndLagsByAFewCommitsAtMost(t *testing.T) {
	for exact, maxLag := range map[bool]int{true: 0, false: reusesPerReading} {
		synctest.Test(t, func(t *testing.T) { // Time stands still here, so the timer never helps.
			var millis int64
			c := commitClock{read: func() int64 { return millis }, exact: exact}
			defer c.stop()
			for commits := 20; commits < 100; commits++ {
				millis++
				for i := range commits {
					got := c.now()
					require.LessOrEqual(t, got, millis)
					require.True(t, got == millis || i < maxLag, "commit %d of %d", i, commits)
				}
			}
		})
	}
}
