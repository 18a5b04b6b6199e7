package txn

import (
	"context"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestTurnsAndSharersAreServedInTheOrderInWhichTheyCame(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns, started, finish := NewTurns(), make(chan string, 9), make(chan struct{})
		for _, name := range []string{"share", "share", "take", "take", "share"} {
			run := func() { started <- name; <-finish }
			go func() {
				if name == "take" {
					_ = turns.Take(t.Context(), 0, run)
				} else {
					_ = turns.Share(t.Context(), func() error { run(); return nil })
				}
			}()
			synctest.Wait()
		}
		for _, together := range [][]string{{"share", "share"}, {"take"}, {"take"}, {"share"}} {
			require.Len(t, started, len(together))
			for _, name := range together {
				require.Equal(t, name, <-started)
				finish <- struct{}{}
			}
			synctest.Wait()
		}
	})
}

func TestTurnHoldsOthersBackForNoLongerThanItsLease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns, start := NewTurns(), time.Now()
		require.NoError(t, turns.Take(t.Context(), 0, func() {
			ctx, cancel := context.WithTimeout(t.Context(), minLease/2)
			defer cancel()
			require.ErrorIs(t, turns.Share(ctx, nil), context.DeadlineExceeded)
			require.ErrorIs(t, turns.Take(ctx, 0, nil), context.DeadlineExceeded)
			require.ErrorIs(t, turns.Share(t.Context(), func() error { return io.EOF }), io.EOF)
		}))
		require.Equal(t, minLease, time.Since(start))
	})
}

func TestPanicEndsATurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns, start := NewTurns(), time.Now()
		require.Panics(t, func() { _ = turns.Take(t.Context(), 0, func() { panic("in Update's function") }) })
		require.NoError(t, turns.Take(t.Context(), 0, func() {}))
		require.Zero(t, time.Since(start))
	})
}
