// Command bench runs lsmbench's workloads on varve and on its peers, and prints
// a Markdown table that compares them. It is a module of its own so that the
// peers stay out of varve's go.mod.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/varve/varve/internal/report"
	"github.com/varve/varve/internal/workload"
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
	fmt.Fprintln(os.Stderr, "bench:", report.Printable(err.Error()))
	os.Exit(1)
}

func newCommand() *cobra.Command {
	c := &comparison{config: workload.DefaultConfig()}
	c.config.Keys, c.config.Memory = 5_000_000, 384<<20
	var rows []string
	cmd := &cobra.Command{
		Use:           "bench",
		Long:          description(),
		Example:       "  go run . --rows fillrandom,readrandom,scan50 --keys 1000000 --runs 1",
		Args:          cobra.NoArgs,
		SilenceErrors: true,
		SilenceUsage:  true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := c.prepare(rows); err != nil {
				return err
			}
			if err := c.run(cmd.Context(), cmd.ErrOrStderr()); err != nil {
				return err
			}
			_, err := io.WriteString(cmd.OutOrStdout(), c.markdown())
			return err
		},
	}
	f, cfg := cmd.Flags(), &c.config
	f.SortFlags = false
	f.StringSliceVar(&rows, "rows", nil, "rows of the table (default: as above)")
	f.StringSliceVar(&c.engines, "engines", engineNames(), "engines to run")
	f.IntVar(&c.runs, "runs", 3, "runs of each engine, of which the median is shown")
	f.Int64VarP(&cfg.Keys, "keys", "n", cfg.Keys, "keys in the store")
	f.IntVarP(&cfg.Threads, "threads", "t", 0, "goroutines (default: 1 to write, 2 to read)")
	f.StringVar(&cfg.KeyShape, "key-shape", cfg.KeyShape, "prefix, long, decimal or uuid")
	f.Var(&cfg.ValueSize, "value-size", "bytes in a value")
	f.Float64Var(&cfg.CompressRatio, "compress-ratio", cfg.CompressRatio, "what values shrink to; 1 is incompressible")
	f.Uint64Var(&cfg.Seed, "seed", cfg.Seed, "seed of the values and of the order of keys")
	f.StringVar(&cfg.Files, "files", "", "load and check the files under `DIR`")
	f.Var(&cfg.Memory, "memory", "each engine's memtables and caches together")
	f.StringVar(&cfg.Dir, "dir", "", "work in `DIR`, which must be empty or absent (default: a temporary directory)")
	return cmd
}

func (c *comparison) prepare(rows []string) (err error) {
	if len(rows) == 0 {
		if rows = defaultRows; c.config.Files != "" {
			rows = []string{"filesload", "filesget", "filesscan"}
		}
	}
	if c.rows, err = findRows(rows); err != nil {
		return err
	}
	for i, name := range c.engines {
		if _, ok := findEngine(name); !ok || slices.Contains(c.engines[:i], name) {
			return fmt.Errorf("--engines: %q is unknown or repeated; choose from %s", name, strings.Join(engineNames(), ", "))
		}
	}
	if c.runs < 1 || len(c.engines) == 0 {
		return errors.New("--runs and --engines must ask for at least one")
	}
	c.config.Workloads = workloadsFor(c.rows)
	return c.config.Validate()
}

func description() string {
	var b strings.Builder
	b.WriteString("bench compares varve with its peers, and prints a Markdown table.\n\nRows (* by default):\n")
	list := func(name, about string) {
		if slices.Contains(defaultRows, name) {
			name += " *"
		}
		fmt.Fprintf(&b, "  %-17s %s\n", name, about)
	}
	for name, about := range workload.Catalog() {
		list(name, about)
	}
	for _, r := range costRows {
		list(r.name, r.unit+", in "+r.workload)
	}
	return b.String()
}
