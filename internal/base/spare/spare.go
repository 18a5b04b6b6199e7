// Package spare keeps large objects for reuse, in no greater number than have been in
// use at once.
//
// A sync.Pool is faster, but has a private slot for each core. One goroutine that moves
// among 64 cores leaves an object on each, and the garbage collector counts them all as
// live, and so lets the heap grow by as much again. With buffers of a few hundred KiB,
// that is more than a small memory budget allows.
package spare

import (
	"sync"
	"weak"
)

// A List holds idle objects until the next garbage collection, which frees them. It is
// safe for any number of goroutines, and the zero List is empty.
type List[T any] struct {
	mu   sync.Mutex
	idle []weak.Pointer[T]
}

// Get takes the object that was put last, or returns nil if there is none.
func (l *List[T]) Get() *T {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.idle) > 0 {
		last := len(l.idle) - 1
		object := l.idle[last].Value()
		l.idle = l.idle[:last]
		if object != nil {
			return object
		}
	}
	return nil
}

// Put offers an object for reuse. The caller must not use it afterwards.
func (l *List[T]) Put(object *T) {
	pointer := weak.Make(object)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.idle = append(l.idle, pointer)
}
