package spare

import "sync"

// A Pool is for objects whose buffers are small in most uses, and large in some. The small
// ones are kept in a sync.Pool, for its speed, and the large ones in a List.
type Pool[T any] struct {
	// New makes an object. If it is nil, new objects are zero.
	New func() *T

	small sync.Pool
	large List[T]
}

// Get returns an object for a use that needs large buffers, or small ones.
func (p *Pool[T]) Get(large bool) (object *T) {
	if large {
		object = p.large.Get()
	} else {
		object, _ = p.small.Get().(*T)
	}
	switch {
	case object != nil:
		return object
	case p.New != nil:
		return p.New()
	default:
		return new(T)
	}
}

// Put offers an object for reuse. large must be what it was for Get.
func (p *Pool[T]) Put(object *T, large bool) {
	if large {
		p.large.Put(object)
	} else {
		p.small.Put(object)
	}
}
