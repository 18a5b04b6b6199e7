package epoch

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

// A whole holds a reference to its part until it is freed.
type whole struct {
	count, part      RefCount
	frees, partFrees atomic.Int32
}

func newWhole() *whole {
	w := new(whole)
	w.part.Init(func() { w.partFrees.Add(1) })
	w.count.Init(func() {
		w.frees.Add(1)
		w.part.Unref()
	})
	return w
}

func TestTheLastLoanFreesItsObjectAndHoldsNoOther(t *testing.T) {
	for _, borrowers := range []int{1, 100} { // A hundred overflow the slots of a stripe.
		w, other := newWhole(), newWhole()
		loans := make([]Loan, borrowers)
		for i := range loans {
			var ok bool
			loans[i], ok = w.count.Borrow()
			require.True(t, ok)
		}
		w.count.Unref()
		other.count.Unref()
		require.EqualValues(t, 1, other.frees.Load())

		for i := range loans {
			require.Zero(t, w.frees.Load())
			loans[i].MoveTo(&w.part)
		}
		require.EqualValues(t, 1, w.frees.Load())
		_, ok := w.count.Borrow()
		require.False(t, ok)
		require.False(t, w.count.TryRef())

		for i := range loans {
			require.Zero(t, w.partFrees.Load())
			loans[i].Return()
		}
		require.EqualValues(t, 1, w.partFrees.Load())
	}
}

func TestConcurrentBorrowersNeverSeeAFreedObject(t *testing.T) {
	var current atomic.Pointer[whole]
	current.Store(newWhole())
	var sawFreed atomic.Int32
	var readers sync.WaitGroup
	for range 8 {
		readers.Go(func() {
			for i := 0; ; i++ {
				w := current.Load()
				if w == nil {
					return
				}
				loan, ok := w.count.Borrow()
				if !ok {
					continue
				}
				if i%3 == 0 {
					runtime.Gosched()
				}
				sawFreed.Add(w.frees.Load())
				loan.MoveTo(&w.part)
				if i%5 == 0 {
					runtime.Gosched()
				}
				sawFreed.Add(w.partFrees.Load())
				loan.Return()
			}
		})
	}
	var all []*whole
	for range 2000 {
		old := current.Swap(newWhole())
		old.count.Unref()
		all = append(all, old)
		runtime.Gosched()
	}
	current.Store(nil)
	readers.Wait()
	require.Zero(t, sawFreed.Load())
	for _, w := range all {
		require.EqualValues(t, 1, w.frees.Load())
		require.EqualValues(t, 1, w.partFrees.Load())
	}
}
