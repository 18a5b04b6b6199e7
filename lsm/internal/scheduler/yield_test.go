package scheduler

import (
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAMergeThatReportsProgressLetsAWaitingGoroutineRun(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	inBubble(t, func(t *testing.T, s *Scheduler) {
		for _, report := range []func(){func() { s.FlushAdvanced(0) }, func() { s.CompactionAdvanced(0) }} {
			var ran atomic.Bool
			go ran.Store(true)
			// Go now and then runs the goroutine that has yielded again at once.
			for range 100 {
				report()
			}
			require.True(t, ran.Load())
		}
	})
}
