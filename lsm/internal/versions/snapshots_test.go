package versions

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

// openOnManyStripes opens snapshots at the numbers 1 to n, each from a goroutine of its own.
func (f *fixture) openOnManyStripes(n int) (snapshots []*Snapshot) {
	// A stripe follows from a stack's address, and stacks that have ended or grown are used
	// again. So all the goroutines are running, on stacks that are large enough, before
	// the first snapshot that counts.
	start, opened := make(chan uint64), make(chan *Snapshot)
	for range n {
		go func() {
			opened <- f.snapshotAt(0, 10, false)
			opened <- f.snapshotAt(<-start, 10, false)
		}()
		f.CloseSnapshot(<-opened)
	}
	for seq := range uint64(n) {
		start <- seq + 1
		snapshots = append(snapshots, <-opened)
	}
	return snapshots
}

func TestSnapshotsOfManyGoroutinesShareNoLockAndTheHorizonHasThemInOrder(t *testing.T) {
	f := newFixture(t)
	stripes := map[*snapshotStripe]bool{}
	var want []uint64
	for i, s := range f.openOnManyStripes(200) {
		stripes[s.stripe] = true
		if i%3 == 0 {
			f.CloseSnapshot(s)
		} else {
			want = append(want, s.Seq)
		}
	}
	require.Greater(t, len(stripes), 8)
	require.Equal(t, want, f.horizonAt(20).Snapshots)
	require.Equal(t, want[0], f.OldestSnapshotSeq())
}

func TestASnapshotThatAHorizonMissesIsNoOlderThanItInNumberOrTime(t *testing.T) {
	f := newFixture(t)
	f.now = 10 // The clock has stepped back from the merge's time.
	for round := range uint64(500) {
		var snapshots [4]Snapshot
		var wg sync.WaitGroup
		for i := range snapshots {
			wg.Go(func() { f.OpenSnapshot(&snapshots[i]) })
		}
		visible := round + 1
		f.Publish(visible)
		h, done := f.Horizon(100)
		wg.Wait()
		done()
		for i := range snapshots {
			s := &snapshots[i]
			require.GreaterOrEqual(t, s.Now, h.Now)
			if s.Seq < visible {
				require.Contains(t, h.Snapshots, s.Seq)
			}
			f.CloseSnapshot(s)
		}
	}
}
