package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/varve/varve/internal/loadgen/report"
	"github.com/varve/varve/internal/loadgen/workload"
)

// A machine's speed drifts by more than the few percent that --against looks for,
// and so does the shape that a random fill leaves. Many short runs show such a
// difference better than a few long ones, so the store is a fifth of the main
// table's. The budget shrinks with it, so that the fills still flush and compact,
// and the reads still miss the cache.
const (
	againstKeys   = 1_000_000
	againstMemory = 80 << 20
	againstLimit  = 300 * time.Millisecond
)

var againstRows = []string{"fillseq", "fillrandom", "readrandom", "readmissing", "scan50", "scanall", "mixed50"}

// applyAgainstDefaults checks the flags of a comparison with a commit, and gives
// those that were not set the defaults of that mode.
func (o *options) applyAgainstDefaults(cmd *cobra.Command) error {
	given := cmd.Flags().Changed
	switch {
	case o.against == "":
		return errors.New("--against needs a commit, such as HEAD")
	case given("engines") || given("out") || given("profiles"):
		return errors.New("--against compares varve with itself and prints one table, so it takes none of --engines, --out and --profiles")
	case len(o.cases) != 1 || o.cases[0] == "all":
		return errors.New("--against takes one of the --cases at a time")
	case given("runs") && given("time"):
		return errors.New("give --runs or --time, not both")
	case o.totalTime <= 0:
		return errors.New("--time must be positive, such as 3m")
	}
	o.engines = []string{subject}
	if given("runs") {
		o.totalTime = 0
	}
	if !given("keys") {
		o.config.Keys = againstKeys
	}
	if !given("memory") {
		o.config.Memory = againstMemory
	}
	if !given("limit") {
		o.config.Limit = againstLimit
	}
	if len(o.rowNames) == 0 && o.cases[0] == "main" {
		o.rowNames = againstRows
	}
	return nil
}

// A side is one of the two builds that are compared.
type side struct {
	name    string
	program string
	runs    [][]workload.Result
}

// A commitComparison runs the same workloads on the working tree and on a commit.
type commitComparison struct {
	config       workload.Config
	rows         []row
	tree, commit side
	sameHarness  bool
}

// runAgainst compares the working tree with the commit that --against names.
func (o *options) runAgainst(ctx context.Context, stdout, stderr io.Writer) (err error) {
	start := time.Now()
	chosen, err := o.chosenScenarios()
	if err != nil {
		return err
	}
	setup, err := o.comparisonFor(chosen[0])
	if err != nil {
		return err
	}
	root, err := findWorkingTree(ctx)
	if err != nil {
		return err
	}
	scratch, err := os.MkdirTemp("", "varve-bench-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()

	c := &commitComparison{config: setup.config, rows: setup.rows}
	if err := c.build(ctx, &builder{root: root, scratch: scratch}, o.against, stderr); err != nil {
		return err
	}
	for pairs, more := 1, true; more; pairs++ {
		pairStart := time.Now()
		_, _ = fmt.Fprintf(stderr, "pair %d, after %v\n", pairs, time.Since(start).Round(time.Second))
		if err := c.runPair(ctx, stderr); err != nil {
			return err
		}
		if o.totalTime > 0 {
			more = time.Since(start)+time.Since(pairStart) <= o.totalTime // Another pair fits.
		} else {
			more = pairs < o.runs
		}
	}
	_, err = fmt.Fprint(stdout, c.markdown())
	return err
}

func (c *commitComparison) build(ctx context.Context, b *builder, revision string, log io.Writer) (err error) {
	c.tree.name = "working tree"
	c.commit.name, err = b.resolve(ctx, revision)
	if err != nil {
		return err
	}
	_, _ = fmt.Fprintf(log, "building the working tree and %s\n", c.commit.name)
	c.tree.program, err = b.buildWorkingTree(ctx)
	if err != nil {
		return err
	}
	c.commit.program, c.sameHarness, err = b.buildCommit(ctx, c.commit.name)
	return err
}

// runPair runs each side once. They take turns to go first, so that neither is
// favoured by a machine that speeds up or slows down.
func (c *commitComparison) runPair(ctx context.Context, log io.Writer) error {
	order := []*side{&c.commit, &c.tree}
	if len(c.tree.runs)%2 == 1 {
		slices.Reverse(order)
	}
	for _, s := range order {
		results, err := runChild(ctx, s.program, subject, c.config, log)
		if err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
		s.runs = append(s.runs, results)
	}
	return nil
}

// figures returns the row's figure from each run.
func (s *side) figures(r row) []float64 {
	figures := make([]float64, len(s.runs))
	for run, results := range s.runs {
		if i := slices.IndexFunc(results, func(result workload.Result) bool { return result.Name == r.workload }); i >= 0 {
			figures[run] = r.of(&results[i])
		}
	}
	return figures
}

// ratio returns how many times better the working tree is. It leaves out the
// pairs in which a figure is zero.
func (c *commitComparison) ratio(r row) ratio {
	over, under := c.tree.figures(r), c.commit.figures(r)
	if r.lessIsBetter {
		over, under = under, over
	}
	var ratios []float64
	for pair := range over {
		if over[pair] > 0 && under[pair] > 0 {
			ratios = append(ratios, over[pair]/under[pair])
		}
	}
	return estimateRatio(ratios)
}

func (c *commitComparison) markdown() string {
	thousandths := func(x float64) string { return fmt.Sprintf("%.3f", x) }
	cells := [][]string{{"row", "measure", c.commit.name, c.tree.name, "ratio", "95% interval", "verdict"}}
	for _, r := range c.rows {
		ratio := c.ratio(r)
		interval := ""
		if !math.IsNaN(ratio.low) {
			interval = thousandths(ratio.low) + " to " + thousandths(ratio.high)
		}
		cells = append(cells, []string{
			r.name, r.unit, cell(median(c.commit.figures(r)), r.format), cell(median(c.tree.figures(r)), r.format),
			cell(ratio.estimate, thousandths), interval, ratio.verdict(),
		})
	}
	harness := "Harness: the working tree's, on both sides"
	if !c.sameHarness {
		harness = fmt.Sprintf("Harness: each side's own, because the working tree's does not build at %s; a change to it counts in the ratios", c.commit.name)
	}
	setup := append(report.New(c.config).Setup(), harness,
		fmt.Sprintf("Runs: %d of each side, in turns; the figures are medians, and a ratio above 1 means that the working tree is better", len(c.tree.runs)))
	return "- " + strings.Join(setup, "\n- ") + "\n\n" + markdownTable(cells, 2)
}
