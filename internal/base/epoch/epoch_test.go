package epoch

import (
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

func TestWaitOutlastsEarlierReadersButNotAStreamOfLaterOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New()
		g.Wait() // nobody is inside
		outer, inner := g.Enter(), g.Enter()
		var returned atomic.Bool
		go func() {
			g.Wait()
			returned.Store(true)
		}()
		synctest.Wait()
		later := g.Enter()
		require.False(t, g.TryAdvance(), "it gives way to a waiter")

		g.Exit(inner)
		synctest.Wait()
		require.False(t, returned.Load())
		g.Exit(outer)
		synctest.Wait()
		require.True(t, returned.Load())
		g.Exit(later)
	})
}

func TestAReaderNeverLivesThroughTwoAdvances(t *testing.T) {
	type reader struct {
		pass     Pass
		advances int // before it entered
	}
	for seed := range uint64(10) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			rng, g, advances := rand.New(rand.NewPCG(seed, 0)), New(), 0
			g.epoch.Store(math.MaxUint32 - 3) // so that it wraps
			var inside []reader               // oldest first
			for range 500 {
				switch op := rng.IntN(4); {
				case op == 0:
					inside = append(inside, reader{pass: g.Enter(), advances: advances})
				case op == 1:
					free := len(inside) == 0 || inside[0].advances == advances
					if require.Equal(t, free, g.TryAdvance()); free {
						advances++
					}
				case len(inside) > 0:
					i := rng.IntN(len(inside))
					g.Exit(inside[i].pass)
					inside = slices.Delete(inside, i, i+1)
				}
			}
		})
	}
}

// The flag is a plain one, so that the race detector checks the ordering too.
func TestNothingIsFreedUnderAReader(t *testing.T) {
	type thing struct{ freed bool }
	var (
		g                = New()
		current          atomic.Pointer[thing]
		done, sawFreed   atomic.Bool
		readers, writers sync.WaitGroup
	)
	current.Store(new(thing))
	for range 4 {
		readers.Go(func() {
			for i := 0; !done.Load(); i++ {
				pass := g.Enter()
				held := current.Load()
				if i%16 == 0 {
					runtime.Gosched()
				}
				if held.freed {
					sawFreed.Store(true)
				}
				g.Exit(pass)
			}
		})
	}
	for range 2 {
		writers.Go(func() {
			for range 2000 {
				old := current.Swap(new(thing))
				g.TryAdvance()
				g.Wait()
				old.freed = true
				runtime.Gosched()
			}
		})
	}
	writers.Wait()
	done.Store(true)
	readers.Wait()
	require.False(t, sawFreed.Load())
}
