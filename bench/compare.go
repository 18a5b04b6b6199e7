package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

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
			results, err := runChild(ctx, name, c.config, log)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			c.results[name] = append(c.results[name], results...)
		}
	}
	return nil
}

func (c *comparison) median(engine string, r row) float64 {
	var figures []float64
	for _, result := range c.results[engine] {
		if result.Name == r.workload {
			figures = append(figures, r.of(&result))
		}
	}
	slices.Sort(figures)
	return (figures[(len(figures)-1)/2] + figures[len(figures)/2]) / 2
}

// lead is how many times better varve is than the best peer: below 1, it lost.
func (c *comparison) lead(r row) string {
	var leads []float64
	for _, peer := range c.engines {
		if peer == subject {
			continue
		}
		lead := c.median(subject, r) / c.median(peer, r)
		if r.lessIsBetter {
			lead = 1 / lead
		}
		leads = append(leads, lead)
	}
	return report.Number(slices.Min(leads)) + "x"
}

func (c *comparison) markdown() string {
	contested := len(c.engines) > 1 && slices.Contains(c.engines, subject)
	cells := [][]string{append([]string{"row", "measure"}, c.engines...)}
	if contested {
		cells[0] = append(cells[0], "lead over best peer")
	}
	for _, r := range c.rows {
		line := []string{r.name, r.unit}
		for _, engine := range c.engines {
			line = append(line, r.format(c.median(engine, r)))
		}
		if contested {
			line = append(line, c.lead(r))
		}
		cells = append(cells, line)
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
