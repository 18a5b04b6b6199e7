// Command bench runs lsmbench's workloads on varve and on its peers, and prints
// a Markdown table that compares them. With --against it compares the working
// tree with a commit instead. It is a module of its own so that the peers
// stay out of varve's go.mod.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/varve/varve/internal/loadgen/workload"
	"github.com/varve/varve/internal/tool/human"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	var err error
	if name := os.Getenv(engineVariable); name != "" {
		err = serveChild(ctx, name, os.Stdin, os.Stdout)
	} else {
		err = newCommand().ExecuteContext(ctx)
	}
	if err == nil {
		return
	}
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	fmt.Fprintln(os.Stderr, "bench:", human.Printable(err.Error()))
	os.Exit(1)
}

type options struct {
	comparison
	rowNames, cases []string
	out             string
	profiles        string
	against         string
	totalTime       time.Duration // of a comparison with a commit; zero if --runs sets its length
}

func newCommand() *cobra.Command {
	c := &options{comparison: comparison{config: workload.DefaultConfig()}}
	c.config.Keys = 5_000_000
	c.config.Memory = 384 << 20
	c.config.KeyShape = "sparse"
	cmd := &cobra.Command{
		Use:           "bench",
		Long:          description(),
		Example:       "  go run . --rows fillrandom,readrandom,scan50 --keys 1000000 --runs 1\n  go run . --cases all --out results\n  go run . --against HEAD",
		Args:          cobra.NoArgs,
		SilenceErrors: true,
		SilenceUsage:  true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("against") {
				if err := c.applyAgainstDefaults(cmd); err != nil {
					return err
				}
				return c.runAgainst(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
			}
			if cmd.Flags().Changed("time") {
				return errors.New("--time serves only --against; size a comparison of engines with --runs and --limit")
			}
			return c.runCases(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	f := cmd.Flags()
	cfg := &c.config
	f.SortFlags = false
	f.StringSliceVar(&c.cases, "cases", []string{"main"}, `tables to make, or "all"`)
	f.StringSliceVar(&c.rowNames, "rows", nil, "rows of each table (default: the case's own)")
	f.StringSliceVar(&c.engines, "engines", nil, "engines to run (default: the case's own)")
	f.IntVar(&c.runs, "runs", 3, "runs of each engine, of which the median is shown")
	f.StringVar(&c.against, "against", "", "compare the working tree with `COMMIT`, in place of the peers")
	f.DurationVar(&c.totalTime, "time", 3*time.Minute, "how long --against repeats its runs, unless --runs is given")
	f.StringVar(&c.out, "out", "", "also write each table, and its chart, into `DIR`")
	f.StringVar(&c.profiles, "profiles", "", "write a CPU profile of each workload into `DIR`, as CASE-ENGINE-WORKLOAD.pprof")
	f.DurationVar(&cfg.Limit, "limit", 4*time.Second, "the longest that a workload runs, unless it is a large fill or a full scan; half as long again warms it up")
	f.Int64VarP(&cfg.Keys, "keys", "n", cfg.Keys, "keys in the store")
	f.IntVarP(&cfg.Threads, "threads", "t", 0, "goroutines (default: 1 to write, 2 to read)")
	f.StringVar(&cfg.KeyShape, "key-shape", cfg.KeyShape, "sparse, sparselong, prefix, long, decimal or uuid")
	f.Var(&cfg.ValueSize, "value-size", "bytes in a value")
	f.Float64Var(&cfg.CompressRatio, "compress-ratio", cfg.CompressRatio, "what values shrink to; 1 is incompressible")
	f.Uint64Var(&cfg.Seed, "seed", cfg.Seed, "seed of the values and of the order of keys")
	f.StringVar(&cfg.Files, "files", "", "load and check the files under `DIR`")
	f.Var(&cfg.Memory, "memory", "each engine's memtables and caches together")
	f.StringVar(&cfg.Dir, "dir", "", "work in `DIR`, which must be empty or absent (default: a temporary directory)")
	return cmd
}

// chosenScenarios returns the cases that --cases names.
func (o *options) chosenScenarios() ([]scenario, error) {
	var chosen []scenario
	for _, name := range o.cases {
		i := slices.IndexFunc(scenarios, func(s scenario) bool { return s.name == name })
		if name == "all" {
			chosen = append(chosen, scenarios...)
		} else if i < 0 {
			return nil, fmt.Errorf("--cases: unknown case %q; --help lists them", name)
		} else {
			chosen = append(chosen, scenarios[i])
		}
	}
	return chosen, nil
}

// runCases runs the chosen cases, and prints a table for each.
func (o *options) runCases(ctx context.Context, stdout, stderr io.Writer) error {
	chosen, err := o.chosenScenarios()
	if err != nil {
		return err
	}
	var comparisons []*comparison
	// Every case is checked before any runs, so that a mistake does not show up hours
	// later.
	for _, s := range chosen {
		c, err := o.comparisonFor(s)
		if err == nil && o.out != "" {
			err = os.MkdirAll(o.out, 0o777)
		}
		if err == nil && o.profiles != "" {
			c.config.ProfilePrefix = filepath.Join(o.profiles, s.name+"-")
			err = os.MkdirAll(o.profiles, 0o777)
		}
		if err != nil {
			return err
		}
		comparisons = append(comparisons, c)
	}
	for i, s := range chosen {
		c := comparisons[i]
		err := c.run(ctx, stderr)
		if err != nil {
			return err
		}
		text := fmt.Sprintf("## %s: %s\n\n%s", s.name, s.about, c.markdown())
		_, err = fmt.Fprintln(stdout, text)
		path := filepath.Join(o.out, s.name)
		if o.out != "" {
			err = errors.Join(err, os.WriteFile(path+".md", []byte(text), 0o666), os.WriteFile(path+".svg", []byte(c.chart()), 0o666))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// comparisonFor applies a case's settings and defaults to a copy of the options.
func (o *options) comparisonFor(s scenario) (*comparison, error) {
	c := o.comparison
	s.change(&c.config)
	if len(o.rowNames) > 0 {
		s.rows = o.rowNames
	} else if runtime.GOOS != "linux" { // Only there can a file be dropped from the page cache.
		s.rows = slices.DeleteFunc(slices.Clone(s.rows), func(row string) bool { return row == "readcold" })
	}
	c.config.WarmUp = c.config.Limit / 2
	readsFiles := slices.ContainsFunc(s.rows, func(row string) bool { return strings.HasPrefix(row, "files") })
	if !readsFiles {
		c.config.Files = ""
	}
	if len(c.engines) == 0 {
		c.engines = s.engines()
	}
	return &c, c.prepare(s.rows)
}

// prepare looks up the rows, works out the workloads that they need, and validates the
// comparison.
func (c *comparison) prepare(rows []string) (err error) {
	if c.rows, err = findRows(rows); err != nil {
		return err
	}
	for i, name := range c.engines {
		_, known := findEngine(name)
		if !known && name == "rocksdb" {
			return errors.New("--engines: this build lacks RocksDB; build with -tags rocksdb, as docs/lsmbench.md describes")
		}
		if !known || slices.Contains(c.engines[:i], name) {
			return fmt.Errorf("--engines: %q is unknown or repeated; choose from %s", name, strings.Join(engineNames(), ", "))
		}
	}
	if c.runs < 1 || len(c.engines) == 0 {
		return errors.New("--runs and --engines must ask for at least one")
	}
	c.config.Workloads = workloadsFor(c.rows)
	c.config.Brief = true
	c.config.NeedCosts = costedWorkloads(c.rows)
	return c.config.Validate()
}

func description() string {
	var b strings.Builder
	list := func(name, about string) { fmt.Fprintf(&b, "  %-17s %s\n", name, about) }
	b.WriteString("bench compares varve with its peers, and prints Markdown tables.\n\n")
	fmt.Fprintf(&b, "With --against it compares the working tree with a commit, in many short runs. The defaults\n"+
		"are then --keys %d --memory %dMiB --limit %v --rows %s.\n",
		againstKeys, againstMemory>>20, againstLimit, strings.Join(againstRows, ","))
	b.WriteString("\nCases:\n")
	for _, s := range scenarios {
		list(s.name, s.about)
	}
	b.WriteString("\nRows:\n")
	for name, about := range workload.Catalog() {
		list(name, about)
	}
	for _, r := range costRows {
		list(r.name, r.unit+", in "+r.workload)
	}
	return b.String()
}
