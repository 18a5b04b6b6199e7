package lsm

import (
	"runtime"
	"strings"
	"sync/atomic"
)

// A PausePoint is a place where a test may change the store under a goroutine.
type PausePoint = pausePoint

// The pause points.
const (
	BeforeViewLoad = beforeViewLoad
	AfterViewLoad  = afterViewLoad
)

// A Pauser runs a function at the pause points of a store.
type Pauser struct {
	action atomic.Pointer[func(PausePoint)]
}

// Open opens a store that pauses for p.
func (p *Pauser) Open(dir string, opts *Options) (*DB, error) {
	cfg, err := newConfig(opts)
	if err != nil {
		return nil, err
	}
	cfg.pause = func(point pausePoint) {
		if action := p.action.Load(); action != nil {
			(*action)(point)
		}
	}
	return open(dir, cfg)
}

// Each runs action whenever a function whose name contains caller comes to point.
func (p *Pauser) Each(caller string, point PausePoint, action func()) {
	p.action.Store(new(func(at PausePoint) {
		if at == point && calledBy(caller) {
			action()
		}
	}))
}

// calledBy reports whether the goroutine is inside a function whose name contains name.
func calledBy(name string) bool {
	callers := make([]uintptr, 64)
	frames := runtime.CallersFrames(callers[:runtime.Callers(0, callers)])
	for {
		frame, more := frames.Next()
		if strings.Contains(frame.Function, name) {
			return true
		}
		if !more {
			return false
		}
	}
}

// WriterIsLocked reports whether any goroutine holds the writer's lock.
func (db *DB) WriterIsLocked() bool {
	if db.writer.TryLock() {
		db.writer.Unlock()
		return false
	}
	return true
}
