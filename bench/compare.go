package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"os"
	"slices"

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
			_, _ = fmt.Fprintf(log, "run %d of %d: %s\n", run+1, c.runs, name) // The run continues even if the log fails.
			results, err := c.runEngine(ctx, name, log)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			c.results[name] = append(c.results[name], results...)
		}
	}
	return nil
}

func (c *comparison) runEngine(ctx context.Context, name string, log io.Writer) ([]workload.Result, error) {
	cfg := c.config
	if cfg.ProfilePrefix != "" {
		cfg.ProfilePrefix += name + "-"
	}
	switch name {
	case rocksDB:
		return runRocksDB(ctx, cfg)
	case "bbolt": // A full fill by single puts would take it many minutes.
		cfg.FillLimit = cfg.Limit
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return runChild(ctx, self, name, cfg, log)
}

// median returns the median of an engine's figures for a row, or NaN if it has none.
// RocksDB has figures only for the rows that are a workload's speed.
func (c *comparison) median(engine string, r row) float64 {
	var figures []float64
	for _, result := range c.results[engine] {
		if result.Name == r.workload && (engine != rocksDB || r.name == r.workload) {
			figures = append(figures, r.of(&result))
		}
	}
	return median(figures)
}

// lead returns how many times better varve is than the best LSM peer, so a number below
// 1 is a loss. It is NaN if there is nothing to compare, or the ratio would divide by
// zero.
func (c *comparison) lead(r row) float64 {
	var leads []float64
	for _, name := range c.engines {
		if e, _ := findEngine(name); e.peer {
			lead := c.median(subject, r) / c.median(name, r)
			if r.lessIsBetter {
				lead = 1 / lead
			}
			leads = append(leads, lead)
		}
	}
	if len(leads) == 0 || math.IsInf(slices.Min(leads), 1) {
		return math.NaN()
	}
	return slices.Min(leads)
}
