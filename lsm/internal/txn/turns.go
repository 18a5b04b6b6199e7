package txn

import (
	"context"
	"math"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

// A lease is the longest that one turn holds others back.
const minLease, maxLease = time.Second, 30 * time.Second

// Turns let a transaction that keeps losing run while others like it wait to
// commit. All are served in the order in which they came.
type Turns struct{ sem *semaphore.Weighted }

// NewTurns returns turns that nobody has taken.
func NewTurns() Turns { return Turns{semaphore.NewWeighted(math.MaxInt32)} }

// Share runs commit beside others that share, and beside no turn.
func (t Turns) Share(ctx context.Context, commit func() error) error {
	if err := t.sem.Acquire(ctx, 1); err != nil {
		return err
	}
	defer t.sem.Release(1)
	return commit()
}

// Take waits for a turn, and runs attempt, which needs about some time. The turn
// ends with it, or with the lease.
func (t Turns) Take(ctx context.Context, needs time.Duration, attempt func()) error {
	if err := t.sem.Acquire(ctx, math.MaxInt32); err != nil {
		return err
	}
	release := sync.OnceFunc(func() { t.sem.Release(math.MaxInt32) })
	defer release()
	defer time.AfterFunc(min(max(2*needs, minLease), maxLease), release).Stop()
	attempt()
	return nil
}
