package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/varve/varve/internal/report"
	"github.com/varve/varve/internal/workload"
)

// A row is one figure from one workload.
type row struct {
	name, workload string
	measure
}

// A measure takes a figure from a result.
type measure struct {
	unit         string
	lessIsBetter bool
	of           func(*workload.Result) float64
	format       func(float64) string
}

var (
	speed   = measure{"ops/s", false, func(r *workload.Result) float64 { return r.OpsPerSecond }, report.Number}
	written = measure{"bytes written per byte put", true, (*workload.Result).WriteAmplification, report.Number}
	disk    = measure{"disk used per byte of data", true, (*workload.Result).SpaceAmplification, report.Number}
	stall   = measure{
		"longest put", true,
		func(r *workload.Result) float64 { return float64(r.Latency.Max) },
		func(ns float64) string { return report.Duration(time.Duration(ns)) },
	}
)

// costRows are the rows that are not a workload's speed.
var costRows = []row{
	{"stall", "fillrandom", stall},
	{"written", "fillrandom", written},
	{"written4k", "fill4k", written},
	{"disk", "fillrandom", disk},
}

var defaultRows = []string{
	"fillseq", "fillrandom", "fillbatch", "readrandom", "readzipf", "readmissing", "scan50", "scanall", "mixed50",
	"fill4k", "read4k", "sync1", "sync64", "queue", "stall", "written", "written4k", "disk",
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

// workloadsFor lists what has to run for rows.
func workloadsFor(rows []row) []string {
	names := make([]string, len(rows))
	for i, r := range rows {
		names[i] = r.workload
	}
	return workload.Schedule(names)
}
