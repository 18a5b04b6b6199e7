package scheduler

import (
	"runtime"
	"sync/atomic"
	"time"
)

// A yielder lets flushes and compactions give way to the program's goroutines.
//
// Go takes a processor from a running goroutine only after 10 ms. While merges occupy all
// the processors, a writer that has been woken or preempted would wait that long, or
// several times as long, though the throttle had let it go. So merges yield whenever they
// report progress, which is a few times each millisecond. In random fills on two cores,
// that leaves a half to a third as many puts that take over 10 ms.
//
// A goroutine that yields goes to the back of the queue. Where the program keeps all the
// processors busy by itself, that would starve the merges, and writers would wait for
// them in the end. So after a yield that took long, the next ones are left out.
type yielder struct {
	skips atomic.Int32 // how many calls are yet to be left out
}

func (y *yielder) yield() {
	const longYield, skipsAfterLongYield = 8 * time.Millisecond, 256
	if y.skips.Load() > 0 {
		y.skips.Add(-1)
		return
	}
	start := time.Now()
	runtime.Gosched()
	if time.Since(start) >= longYield {
		y.skips.Store(skipsAfterLongYield)
	}
}
