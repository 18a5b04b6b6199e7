package main

import (
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/varve/varve/internal/loadgen/workload"
	"github.com/varve/varve/internal/tool/human"
)

// A scenario is one of the --cases: the rows of a table, and the settings under which
// they run.
type scenario struct {
	name, about string
	rows        []string
	references  []string // the engines that it shows beside varve and the peers, if the build has them
	alone       bool     // it shows varve only
	change      func(*workload.Config)
}

// engines returns the engines that s runs unless --engines names others.
func (s scenario) engines() (names []string) {
	for _, e := range engines {
		if e.name == subject || e.peer && !s.alone || slices.Contains(s.references, e.name) {
			names = append(names, e.name)
		}
	}
	return names
}

var (
	mainRows = []string{
		"fillseq", "fillrandom", "fillbatch", "readrandom", "readzipf", "readmissing", "seekmissing", "scan50", "scanall", "readreverse",
		"readcold", "mixed50", "ycsba", "ycsbb", "ycsbc", "ycsbd", "ycsbe", "ycsbf", "readwhilewriting", "readtail",
		"fill4k", "read4k", "sync1", "sync64", "queue", "stall", "written", "written4k", "disk", "open", "recover",
	}
	keyRows   = []string{"fillseq", "fillrandom", "fillbatch", "readrandom", "readzipf", "readmissing", "scan50", "scanall", "mixed50"}
	valueRows = []string{"fillrandom", "readrandom", "scan50", "scanall"}

	otherDesigns  = []string{"bbolt", "rocksdb"}
	withChecksums = []string{checkedBadger}
)

func keyShape(shape string) func(*workload.Config) {
	return func(c *workload.Config) { c.KeyShape = shape }
}

// valueSize sets the size of values. It lowers the number of keys if need be, to keep
// the data within about four times that of the main table.
func valueSize(size human.Size) func(*workload.Config) {
	return func(c *workload.Config) {
		c.ValueSize = size
		c.Keys = max(min(c.Keys, c.Keys*400/int64(size)), 1)
	}
}

// goSource loads the Go distribution's source, unless --files names another tree.
func goSource(c *workload.Config) {
	if root, err := exec.Command("go", "env", "GOROOT").Output(); err == nil && c.Files == "" {
		c.Files = filepath.Join(strings.TrimSpace(string(root)), "src")
	}
}

var scenarios = []scenario{
	{name: "main", about: "the main table", rows: mainRows, references: otherDesigns, change: func(*workload.Config) {}},
	{
		name: "cached", about: "a tenth of the keys, which fit the cache",
		rows: []string{"readrandom", "scan50", "scanall"}, references: otherDesigns,
		change: func(c *workload.Config) {
			c.Keys = max(c.Keys/10, 1)
			c.Cached = true
		},
	},
	{
		name: "busy", about: "scans among writes, and transactions, on a fifth of the keys",
		rows: []string{"firstscan", "snapshotscan", "txn"}, references: otherDesigns,
		change: func(c *workload.Config) { c.Keys = max(c.Keys/5, 1) },
	},
	{name: "dense", about: "consecutive numbers as keys", rows: keyRows, change: keyShape("prefix")},
	{name: "long", about: "keys with 40 shared leading bytes", rows: keyRows, change: keyShape("sparselong")},
	{
		name: "longfill", about: "twice the keys, with 40 shared leading bytes", rows: []string{"fillrandom", "stall"},
		change: func(c *workload.Config) {
			c.Keys *= 2
			c.KeyShape = "sparselong"
		},
	},
	{name: "decimal", about: "keys of decimal text", rows: keyRows, change: keyShape("decimal")},
	{name: "uuid", about: "UUIDs as keys", rows: keyRows, change: keyShape("uuid")},
	{name: "files", about: "the Go distribution's source", rows: []string{"filesload", "filesget", "filesscan"}, change: goSource},
	{name: "noise", about: "values that do not compress", rows: valueRows, change: func(c *workload.Config) { c.CompressRatio = 1 }},
	{name: "10b", about: "values of 10 bytes", rows: valueRows, change: valueSize(10)},
	{name: "1k", about: "values of 1 KiB", rows: valueRows, references: withChecksums, change: valueSize(1 << 10)},
	{name: "64k", about: "values of 64 KiB", rows: valueRows, references: withChecksums, change: valueSize(64 << 10)},
	{
		name: "threads", about: "64 goroutines", rows: []string{"fillrandom", "readrandom", "scan50", "mixed50"},
		change: func(c *workload.Config) { c.Threads = 64 },
	},
	{
		name: "small", about: "32 MiB of memory", rows: slices.Concat(valueRows, []string{"readzipf", "mixed50", "memory", "fillmemory"}),
		change: func(c *workload.Config) { c.Memory = 32 << 20 },
	},
	{
		name: "large", about: "ten times the keys", rows: []string{"fillbatch", "readrandom", "diskread", "scan50", "memory", "fillmemory"},
		change: func(c *workload.Config) { c.Keys *= 10 },
	},
	{
		name: "load", about: "a bulk load of four times the keys, beside batches", rows: []string{"fillbatch", "fillload"}, alone: true,
		change: func(c *workload.Config) { c.Keys *= 4 },
	},
	{
		name: "cold", about: "nothing in the page cache", rows: []string{"readrandom", "diskread", "scan50", "scanall"},
		change: func(c *workload.Config) {
			c.Cold = true
			c.Ops = max(c.Keys/500, 1)
		},
	},
}
