package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/varve/varve/internal/human"
	"github.com/varve/varve/internal/report"
	"github.com/varve/varve/internal/workload"
)

// A comparison runs the same workloads on several engines.
type comparison struct {
	config  workload.Config
	engines []string
	rows    []row
	runs    int

	results map[string][]workload.Result // by engine, from every run
}

// run has the engines take turns, and a different one go first each time, so
// that a machine whose speed drifts favours none.
func (c *comparison) run(ctx context.Context, log io.Writer) error {
	c.results = map[string][]workload.Result{}
	for run := range c.runs {
		for i := range c.engines {
			name := c.engines[(run+i)%len(c.engines)]
			_, _ = fmt.Fprintf(log, "run %d of %d: %s\n", run+1, c.runs, name) // a run should outlive its display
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
	switch name {
	case rocksDB:
		return runRocksDB(ctx, cfg)
	case "bbolt": // whose single puts would take many minutes
		cfg.FillLimit = cfg.Limit
	}
	return runChild(ctx, name, cfg, log)
}

// median is NaN if the engine has no figure for the row.
func (c *comparison) median(engine string, r row) float64 {
	var figures []float64
	for _, result := range c.results[engine] {
		if result.Name == r.workload && (engine != rocksDB || r.name == r.workload) {
			figures = append(figures, r.of(&result))
		}
	}
	if slices.Sort(figures); len(figures) == 0 {
		return math.NaN()
	}
	return (figures[(len(figures)-1)/2] + figures[len(figures)/2]) / 2
}

// lead is how many times better varve is than the best LSM peer: below 1, it
// lost. It is NaN if there is nothing to compare.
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
	if len(leads) == 0 {
		return math.NaN()
	}
	return slices.Min(leads)
}

func times(lead float64) string { return human.Number(lead) + "x" }

func cell(figure float64, format func(float64) string) string {
	if math.IsNaN(figure) {
		return ""
	}
	return format(figure)
}

func (c *comparison) markdown() string {
	cells := [][]string{slices.Concat([]string{"row", "measure"}, c.engines, []string{"lead over best peer"})}
	for _, r := range c.rows {
		line := []string{r.name, r.unit}
		for _, engine := range c.engines {
			line = append(line, cell(c.median(engine, r), r.format))
		}
		cells = append(cells, append(line, cell(c.lead(r), times)))
	}
	setup := report.New(c.config).Setup()
	setup[1] = fmt.Sprintf("Engines: %v of memory each, their fast codecs, no sync except in the sync rows", c.config.Memory)
	setup = append(setup, fmt.Sprintf("Runs: %d, each in its own process; the median is shown", c.runs))
	return "- " + strings.Join(setup, "\n- ") + "\n\n" + markdownTable(cells, 2)
}

// markdownTable pads its cells, so that it also reads well in a terminal.
func markdownTable(cells [][]string, textColumns int) string {
	lines := make([]string, len(cells))
	var rule string
	for column := range cells[0] {
		width := 3
		for _, line := range cells {
			width = max(width, utf8.RuneCountInString(line[column]))
		}
		format, end := "| %*s ", ":"
		if column < textColumns {
			format, end = "| %-*s ", "-"
		}
		rule += "|" + strings.Repeat("-", width+1) + end
		for i, line := range cells {
			lines[i] += fmt.Sprintf(format, width, line[column])
		}
	}
	return strings.Join(slices.Insert(lines, 1, rule), "|\n") + "|\n"
}
