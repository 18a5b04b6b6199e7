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
	change      func(*workload.Config)
}

var (
	mainRows = []string{
		"fillseq", "fillrandom", "fillbatch", "readrandom", "readzipf", "readmissing", "scan50", "scanall", "readreverse",
		"mixed50", "ycsba", "ycsbb", "ycsbc", "ycsbd", "ycsbe", "ycsbf", "readwhilewriting", "readtail",
		"fill4k", "read4k", "sync1", "sync64", "queue", "stall", "written", "written4k", "disk", "open", "recover",
	}
	keyRows   = []string{"fillseq", "fillrandom", "fillbatch", "readrandom", "readzipf", "readmissing", "scan50", "scanall", "mixed50"}
	valueRows = []string{"fillrandom", "readrandom", "scan50", "scanall"}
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

var scenarios = []scenario{
	{"main", "the main table", mainRows, func(*workload.Config) {}},
	{"cached", "a tenth of the keys, which fit the cache", []string{"readrandom", "scan50", "scanall"}, func(c *workload.Config) {
		c.Keys = max(c.Keys/10, 1)
		c.Cached = true
	}},
	{"dense", "consecutive numbers as keys", keyRows, keyShape("prefix")},
	{"long", "keys with 40 shared leading bytes", keyRows, keyShape("sparselong")},
	{"decimal", "keys of decimal text", keyRows, keyShape("decimal")},
	{"uuid", "UUIDs as keys", keyRows, keyShape("uuid")},
	{"files", "the Go distribution's source", []string{"filesload", "filesget", "filesscan"}, func(c *workload.Config) {
		if root, err := exec.Command("go", "env", "GOROOT").Output(); err == nil && c.Files == "" {
			c.Files = filepath.Join(strings.TrimSpace(string(root)), "src")
		}
	}},
	{"noise", "values that do not compress", valueRows, func(c *workload.Config) { c.CompressRatio = 1 }},
	{"10b", "values of 10 bytes", valueRows, valueSize(10)},
	{"1k", "values of 1 KiB", valueRows, valueSize(1 << 10)},
	{"64k", "values of 64 KiB", valueRows, valueSize(64 << 10)},
	{"threads", "64 goroutines", []string{"fillrandom", "readrandom", "scan50", "mixed50"}, func(c *workload.Config) { c.Threads = 64 }},
	{"small", "32 MiB of memory", slices.Concat(valueRows, []string{"readzipf", "mixed50", "memory", "fillmemory"}), func(c *workload.Config) { c.Memory = 32 << 20 }},
	{"large", "ten times the keys", []string{"fillbatch", "readrandom", "diskread", "scan50", "memory", "fillmemory"}, func(c *workload.Config) { c.Keys *= 10 }},
	{"load", "a bulk load of four times the keys, beside batches", []string{"fillbatch", "fillload"}, func(c *workload.Config) { c.Keys *= 4 }},
	{"cold", "nothing in the page cache", []string{"readrandom", "diskread", "scan50", "scanall"}, func(c *workload.Config) {
		c.Cold = true
		c.Ops = max(c.Keys/500, 1)
	}},
}
