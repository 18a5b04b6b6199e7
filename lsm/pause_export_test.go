package lsm

import (
	"runtime"
	"strings"
	"sync/atomic"

	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/versions"
)

// A PausePoint is a place where a test may change the store under a goroutine.
type PausePoint = versions.PausePoint

// The pause points.
const (
	BeforeViewLoad = versions.BeforeViewLoad
	AfterViewLoad  = versions.AfterViewLoad
)

// A Pauser runs a function at the pause points of a store.
type Pauser struct {
	action atomic.Pointer[func(PausePoint)]
}

// Open opens a store that pauses for p.
func (p *Pauser) Open(dir string, opts *Options) (*DB, error) {
	return openOn(config.ThisMachine(), dir, opts, func(s *setup) {
		s.pause = func(point PausePoint) {
			if action := p.action.Load(); action != nil {
				(*action)(point)
			}
		}
	})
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
