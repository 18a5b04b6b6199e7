package main

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/varve/varve/internal/loadgen/workload"
	"github.com/varve/varve/internal/tool/human"
)

type options struct {
	workload.Config
	jsonPath, htmlPath string
}

// newCommand returns a command that validates its flags and then calls start.
func newCommand(start func(*options) error) *cobra.Command {
	o := &options{Config: workload.DefaultConfig()}
	cmd := &cobra.Command{
		Use:  "lsmbench [flags] [workload...]",
		Long: description(),
		Example: `  lsmbench
  lsmbench --keys 5000000 fillrandom readrandom --html report.html
  lsmbench --duration 30s --rate 100000 ycsba
  lsmbench --files "$(go env GOROOT)/src"`,
		Version:           human.Version(),
		Args:              cobra.ArbitraryArgs,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
		SilenceErrors:     true,
		SilenceUsage:      true,
		RunE: func(_ *cobra.Command, args []string) error {
			for _, arg := range args {
				o.Workloads = append(o.Workloads, strings.Split(arg, ",")...)
			}
			if err := o.check(); err != nil {
				return err
			}
			return start(o)
		},
	}
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		if flag, _, ok := strings.Cut(err.Error(), "strconv."); ok {
			return errors.New(flag + "give a number, in digits")
		}
		if strings.HasPrefix(err.Error(), "unknown") {
			return fmt.Errorf("%w; lsmbench --help lists the flags", err)
		}
		return err
	})
	f := cmd.Flags()
	f.SortFlags = false
	f.Int64VarP(&o.Keys, "keys", "n", o.Keys, "keys in the store")
	f.Int64Var(&o.Ops, "ops", 0, "operations in each workload, except fills and full scans (default: follows --keys)")
	f.DurationVarP(&o.Duration, "duration", "d", 0, "run each workload this long, in place of --ops; a fill also ends when it is full")
	f.IntVarP(&o.Threads, "threads", "t", 0, "goroutines (default: 1 to write, 2 to read)")
	f.Float64Var(&o.Rate, "rate", 0, "operations a second; latency then includes queueing (default: flat out)")
	f.StringVar(&o.KeyShape, "key-shape", o.KeyShape, "prefix, long, sparse, sparselong, decimal or uuid")
	f.Var(&o.ValueSize, "value-size", "bytes in a value")
	f.Float64Var(&o.CompressRatio, "compress-ratio", o.CompressRatio, "what values shrink to; 1 is incompressible")
	f.StringVar(&o.Distribution, "distribution", "", "uniform, zipfian or latest (default: the workload's own)")
	f.Uint64Var(&o.Seed, "seed", o.Seed, "seed of the values and of the order of keys")
	f.StringVar(&o.Files, "files", "", "load and check the files under `DIR`")
	f.StringVar(&o.Sync, "sync", o.Sync, "never, periodic or always")
	f.StringVar(&o.Compression, "compression", o.Compression, "s2, zstd or none")
	f.Var(&o.Memory, "memory", "the engine's memory budget")
	f.BoolVar(&o.Cold, "cold", false, "read with pread, and take the store out of the page cache before each workload that only reads")
	f.StringVar(&o.Dir, "dir", "", "work in `DIR`, which must be empty or absent (default: a temporary directory)")
	f.BoolVar(&o.Keep, "keep", false, "leave the last store in --dir")
	f.StringVar(&o.jsonPath, "json", "", "write every figure to `FILE`")
	f.StringVar(&o.htmlPath, "html", "", "write a self-contained page of plots to `FILE`")
	// Left to define this flag itself, cobra would take -v for it as well.
	f.Bool("version", false, "print the version")
	return cmd
}

func (o *options) check() error {
	if err := o.Validate(); err != nil {
		return err
	}
	if o.jsonPath == "-" || o.htmlPath == "-" {
		return errors.New("--json and --html take the name of a file: the table has the standard output")
	}
	if o.jsonPath != "" && filepath.Clean(o.jsonPath) == filepath.Clean(o.htmlPath) {
		return errors.New("--json and --html name the same file")
	}
	return cmp.Or(checkWritable("--json", o.jsonPath), checkWritable("--html", o.htmlPath))
}

// description returns the help text, with the list of workloads.
func description() string {
	var b strings.Builder
	b.WriteString("lsmbench puts varve under load, checks every answer, and reports speed, latency,\n" +
		"disk and memory. With no workload it runs a representative set.\n\nWorkloads:\n")
	for name, about := range workload.Catalog() {
		fmt.Fprintf(&b, "  %-17s %s\n", name, about)
	}
	return b.String()
}
