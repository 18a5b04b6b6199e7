package txn

import (
	"context"
	"math"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

// A lease is the longest that one turn holds others back. It ends the turn of a transaction
// that is stuck, or that itself waits for one of the others.
const minLease, maxLease = time.Second, 30 * time.Second

// wholeWeight is all of the semaphore. A turn takes all, and a commit that shares takes 1.
const wholeWeight = math.MaxInt32

// Turns keep a transaction that conflicts again and again from starving. They are a fair
// reader-writer lock: ordinary commits share it, and the transaction takes it alone while it
// retries. All are served in the order in which they came.
type Turns struct{ sem *semaphore.Weighted }

// NewTurns returns turns that nobody has taken.
func NewTurns() Turns { return Turns{semaphore.NewWeighted(wholeWeight)} }

// Share runs commit once nobody has a turn. Other calls of Share may run at the same time.
func (t Turns) Share(ctx context.Context, commit func() error) error {
	if err := t.sem.Acquire(ctx, 1); err != nil {
		return err
	}
	defer t.sem.Release(1)
	return commit()
}

// Take waits for a turn, and runs attempt, which is expected to take about as long as needs.
// The turn ends when attempt returns, or when its lease runs out.
func (t Turns) Take(ctx context.Context, needs time.Duration, attempt func()) error {
	if err := t.sem.Acquire(ctx, wholeWeight); err != nil {
		return err
	}
	release := sync.OnceFunc(func() { t.sem.Release(wholeWeight) })
	defer release()
	lease := time.AfterFunc(min(max(2*needs, minLease), maxLease), release)
	defer lease.Stop()
	attempt()
	return nil
}
