package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/varve/varve/internal/loadgen/workload"
	"github.com/varve/varve/internal/tool/human"
)

// A row is one figure from one workload.
type row struct {
	name, workload string
	measure
}

// A measure extracts a figure from a result, and says how to show and compare it.
type measure struct {
	unit         string
	lessIsBetter bool
	of           func(*workload.Result) float64
	format       func(float64) string
}

var (
	speed   = measure{"ops/s", false, func(r *workload.Result) float64 { return r.OpsPerSecond }, human.Number}
	written = measure{"bytes written per byte put", true, (*workload.Result).WriteAmplification, human.Number}
	disk    = measure{"disk used per byte of data", true, (*workload.Result).SpaceAmplification, human.Number}
	memory  = measure{"peak MiB", true, func(r *workload.Result) float64 { return float64(r.MemoryBytes >> 20) }, human.Number}
	fetched = measure{"KiB from disk per get", true, func(r *workload.Result) float64 { return float64(r.DiskReadBytes) / 1024 / float64(r.Ops) }, human.Number}
)

func timing(unit string, of func(*workload.Result) time.Duration) measure {
	return measure{
		unit, true,
		func(r *workload.Result) float64 { return float64(of(r)) },
		func(ns float64) string { return human.Duration(time.Duration(ns)) },
	}
}

// costRows are the rows that are not a workload's speed. One that has a workload's name
// takes the place of that speed.
var costRows = []row{
	{"stall", "fillrandom", timing("longest put", func(r *workload.Result) time.Duration { return r.Latency.Max })},
	{"readtail", "readwhilewriting", timing("p99.9 of a get", func(r *workload.Result) time.Duration { return r.Latency.P999 })},
	{"firstscan", "firstscan", timing("first scan after puts", func(r *workload.Result) time.Duration { return r.Latency.Max })},
	{"open", "fillrandom", timing("open after a close", func(r *workload.Result) time.Duration { return r.Open })},
	{"recover", "crash", timing("open after a kill", func(r *workload.Result) time.Duration { return r.Open })},
	{"written", "fillrandom", written},
	{"written4k", "fill4k", written},
	{"disk", "fillrandom", disk},
	{"memory", "readrandom", memory},
	{"fillmemory", "fillbatch", memory},
	{"diskread", "readrandom", fetched},
}

func findRows(names []string) ([]row, error) {
	known := slices.Clone(costRows)
	for name := range workload.Catalog() {
		known = append(known, row{name, name, speed})
	}
	var rows []row
	for _, name := range names {
		i := slices.IndexFunc(known, func(r row) bool { return r.name == name })
		if i < 0 {
			return nil, fmt.Errorf("--rows: unknown row %q; --help lists them", name)
		}
		rows = append(rows, known[i])
	}
	return rows, nil
}

// costedWorkloads returns the workloads of which a row shows more than the speed.
func costedWorkloads(rows []row) (names []string) {
	for _, r := range rows {
		if r.name != r.workload {
			names = append(names, r.workload)
		}
	}
	return names
}

// workloadsFor returns the workloads that the rows need, in the order in which to run
// them.
func workloadsFor(rows []row) []string {
	names := make([]string, len(rows))
	for i, r := range rows {
		names[i] = r.workload
	}
	return workload.Schedule(names)
}
