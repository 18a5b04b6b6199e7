package spare_test

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/base/spare"
)

type buffer struct {
	users atomic.Int32
	_     [1 << 10]byte
}

func TestObjectsComeBackLastFirstOnAnyGoroutine(t *testing.T) {
	var list spare.List[buffer]
	require.Nil(t, list.Get())
	first, second := new(buffer), new(buffer)
	var putter sync.WaitGroup
	putter.Go(func() {
		list.Put(first)
		list.Put(second)
	})
	putter.Wait()
	require.Same(t, second, list.Get())
	require.Same(t, first, list.Get())
	require.Nil(t, list.Get())
}

func TestAGarbageCollectionFreesTheIdleObjects(t *testing.T) {
	var list spare.List[buffer]
	kept := new(buffer)
	list.Put(kept)
	for range 10 {
		list.Put(new(buffer))
	}
	runtime.GC()
	require.Same(t, kept, list.Get())
	require.Nil(t, list.Get())
}

func TestNoObjectIsLentTwiceAtOnce(t *testing.T) {
	var list spare.List[buffer]
	var users sync.WaitGroup
	for range 8 {
		users.Go(func() {
			for range 1000 {
				b := list.Get()
				if b == nil {
					b = new(buffer)
				}
				assert.EqualValues(t, 1, b.users.Add(1))
				runtime.Gosched()
				b.users.Add(-1)
				list.Put(b)
			}
		})
	}
	users.Wait()
}

func TestAPoolLendsALargeObjectOnlyForALargeUse(t *testing.T) {
	var pool spare.Pool[buffer]
	large := pool.Get(true)
	pool.Put(large, true)
	small := pool.Get(false)
	require.NotSame(t, large, small)
	pool.Put(small, false)
	require.Same(t, large, pool.Get(true))
	require.NotSame(t, small, pool.Get(true))
}

func TestAnEmptyPoolCallsNew(t *testing.T) {
	made := new(buffer)
	pool := spare.Pool[buffer]{New: func() *buffer { return made }}
	require.Same(t, made, pool.Get(false))
	require.Same(t, made, pool.Get(true))
}
