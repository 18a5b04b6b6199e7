package main

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/varve/varve/internal/tool/human"
)

// progress shows how far a job has come until stop is called, if standard error is a
// terminal. The job advances count, in bytes. The total is zero if it is not known.
func (s *session) progress(job string, count *atomic.Int64, total int64) (stop func()) {
	if !isTerminal(s.stderr) {
		return func() {}
	}
	const width = 60
	base := count.Load()
	start := time.Now()
	done := make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() {
		tick := time.Tick(100 * time.Millisecond)
		for {
			n := count.Load() - base
			text := fmt.Sprintf("%s: %s", job, human.Bytes(n))
			if total > 0 {
				text = fmt.Sprintf("%s: %d%% of %s", job, min(100*n/total, 99), human.Bytes(total))
			}
			_, _ = fmt.Fprintf(s.stderr, "\r%-*s", width, text+", "+time.Since(start).Truncate(time.Second).String())
			select {
			case <-tick:
			case <-done:
				// This erases the line. Errors are ignored, since the job matters more than its
				// display.
				_, _ = fmt.Fprintf(s.stderr, "\r%*s\r", width, "")
				return
			}
		}
	})
	return sync.OnceFunc(func() {
		close(done)
		wg.Wait()
	})
}
