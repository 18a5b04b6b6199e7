package workload

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/varve/varve/internal/tool/human"
)

const (
	maxKeys      = 1_000_000_000 // The model has two slots for each key, and a slot must fit a 32-bit int.
	maxThreads   = 4096
	maxValueSize = 64 << 20
	minMemory    = 4 << 20
	minRate      = 0.001
)

// A Config describes a run. Start from DefaultConfig.
type Config struct {
	Workloads []string `json:"workloads"` // run in this order; a representative set if empty
	Files     string   `json:"files,omitempty"`

	Keys     int64         `json:"keys"`
	Ops      int64         `json:"ops,omitempty"` // 0: each workload's own count
	Duration time.Duration `json:"duration_ns,omitempty"`
	Threads  int           `json:"threads,omitempty"` // 0: each workload's own number
	Rate     float64       `json:"rate,omitempty"`    // operations a second over all threads; 0: flat out

	// Limit ends a workload early, unless it is a large fill or a full scan. FillLimit
	// ends a large fill early; the workloads after it then get a store from a bulk load.
	Limit     time.Duration `json:"limit_ns,omitempty"`
	FillLimit time.Duration `json:"fill_limit_ns,omitempty"`
	// WarmUp is how long a workload on a filled store first runs untimed.
	WarmUp time.Duration `json:"warm_up_ns,omitempty"`
	// Cold takes the store out of the page cache before each workload that only reads.
	Cold bool `json:"cold,omitempty"`

	KeyShape      string     `json:"key_shape"`
	ValueSize     human.Size `json:"value_size"`
	CompressRatio float64    `json:"compress_ratio"`         // what a value shrinks to; 1 is incompressible
	Distribution  string     `json:"distribution,omitempty"` // "": each workload's own
	Seed          uint64     `json:"seed"`

	Sync        string     `json:"sync"`
	Compression string     `json:"compression"`
	Memory      human.Size `json:"memory"`

	Dir  string `json:"dir,omitempty"`  // must be empty or absent; "" is the system's temporary directory
	Keep bool   `json:"keep,omitempty"` // leave the last store in Dir

	BenchOptions `json:"-"`
}

// BenchOptions are the settings that only bench/ offers, so lsmbench's reports leave them
// out.
type BenchOptions struct {
	// Cached is for a store that fits the engine's cache. The warm-up then reads every key,
	// and a workload on the filled store runs until Limit, even if it is a full scan.
	Cached bool
	// ProfilePrefix, if set, is the start of the path of a CPU profile of each workload's
	// timed part. The workload's name and ".pprof" follow it.
	ProfilePrefix string

	// Brief leaves out what bench/ does not report. Most workloads then time their
	// operations in groups. One whose store is about to be deleted does not wait for
	// compactions, and so has no true count of bytes written, unless it is in NeedCosts.
	Brief     bool
	NeedCosts []string
}

// DefaultConfig is sized so that the default workloads take under a minute.
func DefaultConfig() Config {
	return Config{
		Keys: 1_000_000, KeyShape: "prefix", ValueSize: 100, CompressRatio: 0.5, Seed: 1,
		Sync: "never", Compression: "s2", Memory: 256 << 20,
	}
}

// Validate reports the first fault in c, under the name of the flag that sets it.
func (c *Config) Validate() error {
	for _, name := range c.Workloads {
		w, ok := find(name)
		if !ok {
			return fmt.Errorf("unknown workload %q; --help lists them", name)
		}
		if name == "fillload" && (c.Duration > 0 || c.Rate > 0) {
			return errors.New("fillload is one commit, so it takes neither --duration nor --rate; size it with --keys")
		}
		if w.data == treeData && c.Files == "" {
			return fmt.Errorf("%s needs --files DIR", name)
		}
	}
	return cmp.Or(
		failUnless(c.Files == "" || slices.ContainsFunc(c.workloads(), func(w workload) bool { return w.data == treeData }),
			"--files serves only filesload, filesget and filesscan; name one of them, or no workload"),
		failUnless(c.Keys >= 1 && c.Keys <= maxKeys, fmt.Sprintf("--keys must be from 1 to %d", maxKeys)),
		failUnless(c.Ops >= 0 && c.Ops <= maxKeys, fmt.Sprintf("--ops must be from 1 to %d", maxKeys)),
		failUnless(c.Duration >= 0, "--duration must not be negative"),
		failUnless(c.Ops == 0 || c.Duration == 0, "give --ops or --duration, not both"),
		failUnless(c.Threads >= 0 && c.Threads <= maxThreads, fmt.Sprintf("--threads must be from 1 to %d", maxThreads)),
		failUnless(c.Rate == 0 || c.Rate >= minRate && c.Rate <= 1e9, "--rate must be from 0.001 to 1e9 operations a second"),
		failUnless(c.ValueSize >= 0 && c.ValueSize <= maxValueSize, "--value-size must be at most "+human.Size(maxValueSize).String()),
		failUnless(c.CompressRatio > 0 && c.CompressRatio <= 1, "--compress-ratio must be above 0 and at most 1"),
		failUnless(c.Memory >= minMemory, "--memory must be at least "+human.Size(minMemory).String()),
		failUnless(!c.Keep || c.Dir != "", "--keep needs --dir"),
		oneOf("--key-shape", c.KeyShape, keyShapes...),
		oneOf("--distribution", cmp.Or(c.Distribution, uniform), uniform, zipfian, latest),
		oneOf("--sync", c.Sync, "never", "periodic", "always"),
		oneOf("--compression", c.Compression, "s2", "zstd", "none"),
	)
}

func failUnless(ok bool, complaint string) error {
	if ok {
		return nil
	}
	return errors.New(complaint)
}

func oneOf(flag, got string, choices ...string) error {
	return failUnless(slices.Contains(choices, got),
		fmt.Sprintf("%s must be one of %s, not %q", flag, strings.Join(choices, ", "), got))
}

// runsByTime reports whether the workloads on a filled store go on until their time is
// up, and not for a number of operations.
func (c *Config) runsByTime() bool { return c.Duration > 0 || c.Cached && c.Limit > 0 }

// workloads returns the workloads to run: those that c names, or else the default set.
func (c *Config) workloads() []workload {
	names := c.Workloads
	switch {
	case len(names) > 0:
	case c.Files != "":
		names = []string{"filesload", "filesget", "filesscan"}
	default:
		names = []string{
			"fillseq", "fillbatch", "fillrandom", "readrandom", "readzipf", "readmissing", "scan50",
			"readseq", "readreverse", "mixed50", "fill4k", "read4k", "fillsync", "queue",
		}
	}
	chosen := make([]workload, len(names))
	for i, name := range names {
		chosen[i], _ = find(name)
	}
	return chosen
}
