package versions

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

// openOnManyStripes opens snapshots at the numbers 1 to n, each from a goroutine of its own.
func (f *fixture) openOnManyStripes(n int) (snapshots []*Snapshot) {
	// The goroutines stay, since one that had ended would hand its stack, and so its
	// stripe, to the next.
	opened, finish := make(chan *Snapshot), make(chan struct{})
	defer close(finish)
	for seq := range uint64(n) {
		go func() {
			opened <- f.snapshotAt(seq+1, 10, false)
			<-finish
		}()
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
	require.Equal(t, want, f.horizonAt(50).Snapshots)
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
