package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"time"

	"github.com/varve/varve/internal/loadgen/workload"
)

// A comparison runs the same workloads on several engines.
type comparison struct {
	config  workload.Config
	engines []string
	rows    []row
	runs    int

	results map[string][]workload.Result // by engine, from every run
}

// run runs every engine c.runs times. The engines take turns, and a different one goes
// first each time, so that a machine whose speed drifts favours none.
func (c *comparison) run(ctx context.Context, log io.Writer) error {
	c.results = map[string][]workload.Result{}
	for run := range c.runs {
		for i := range c.engines {
			name := c.engines[(run+i)%len(c.engines)]
			_, _ = fmt.Fprintf(log, "run %d of %d: %s", run+1, c.runs, name) // The run continues even if the log fails.
			start := time.Now()
			results, err := c.runEngine(ctx, name, log)
			_, _ = fmt.Fprintf(log, ", %v\n", time.Since(start).Round(time.Second))
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			c.results[name] = append(c.results[name], results...)
		}
	}
	return nil
}

// runEngine runs those of the workloads that the engine can.
func (c *comparison) runEngine(ctx context.Context, name string, log io.Writer) ([]workload.Result, error) {
	e, _ := findEngine(name)
	cfg := c.config
	cfg.Workloads = slices.DeleteFunc(slices.Clone(cfg.Workloads), func(w string) bool { return slices.Contains(e.skips, w) })
	if len(cfg.Workloads) == 0 {
		return nil, nil
	}
	if cfg.ProfilePrefix != "" {
		cfg.ProfilePrefix += name + "-"
	}
	if name == "bbolt" { // A full fill by single puts would take it many minutes.
		cfg.FillLimit = cfg.Limit
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return runChild(ctx, self, name, cfg, log)
}

// median returns the median of an engine's figures for a row, or NaN if it has none.
func (c *comparison) median(engine string, r row) float64 {
	var figures []float64
	for _, result := range c.results[engine] {
		if result.Name == r.workload {
			figures = append(figures, r.of(&result))
		}
	}
	return median(figures)
}

// peers returns the engines of the comparison that varve's lead is measured against.
func (c *comparison) peers() []string {
	return slices.DeleteFunc(slices.Clone(c.engines), func(name string) bool {
		e, _ := findEngine(name)
		return !e.peer
	})
}

// checkingPeers returns the peers, with a Badger that verifies checksums in place of the
// one that does not.
func (c *comparison) checkingPeers() []string {
	others := slices.DeleteFunc(c.peers(), func(name string) bool { return name == "badger" })
	return append(others, checkedBadger)
}

// lead returns how many times better varve is than the best of the rivals that have a
// figure, so a number below 1 is a loss. It is NaN if there is nothing to compare, or the
// ratio would divide by zero.
func (c *comparison) lead(r row, rivals []string) float64 {
	least := math.Inf(1)
	for _, name := range rivals {
		lead := c.median(subject, r) / c.median(name, r)
		if r.lessIsBetter {
			lead = 1 / lead
		}
		if !math.IsNaN(lead) {
			least = min(least, lead)
		}
	}
	if math.IsInf(least, 1) {
		return math.NaN()
	}
	return least
}
