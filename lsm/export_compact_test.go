package lsm

import (
	"github.com/varve/varve/compaction"
	"github.com/varve/varve/manifest"
)

// A Sizing answers as a store does that has a given budget and number of cores.
type Sizing struct{ cfg config }

// NewSizing describes a store on a machine with memory for any budget.
func NewSizing(cores int, budget int64) (*Sizing, error) {
	cfg, err := newConfigOn(largeMachine(cores), &Options{MemoryBudget: budget})
	return &Sizing{cfg}, err
}

// Policy returns that of a store like v, about to gain some bytes, on an endless disk.
func (s *Sizing) Policy(v *manifest.Version, gain int64) compaction.Policy {
	return s.cfg.policy(s.cfg.sizesFor(v, gain, unlimitedBytes))
}

// PacingCensus returns what the throttle is told of v.
func (s *Sizing) PacingCensus(v *manifest.Version) compaction.Census { return s.cfg.pacingCensus(v) }
