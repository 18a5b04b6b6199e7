package report

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/varve/varve/internal/loadgen/workload"
	"github.com/varve/varve/internal/tool/human"
)

// A table is a row of headings and then rows of cells.
type table [][]string

func (r *Report) speedTable() table {
	t := table{{"workload", "threads", "ops", "ops/s", "MB/s", "p50", "p99", "p99.9", "max"}}
	for _, x := range r.Results {
		l := x.Latency
		name := x.Name
		if l.Per != "" {
			name += " *"
		}
		t = append(t, []string{
			name, human.Count(int64(x.Threads)), human.Count(x.Ops), human.Number(x.OpsPerSecond), human.Number(x.MBPerSecond),
			human.Duration(l.P50), human.Duration(l.P99), human.Duration(l.P999), human.Duration(l.Max),
		})
	}
	return t
}

func (r *Report) spaceTable() table {
	t := table{{"workload", "written/put", "disk", "disk/data", "memory", "levels (tables, size)"}}
	for _, x := range r.Results {
		t = append(t, []string{
			x.Name, ratio(x.WriteAmplification()), human.Bytes(x.DiskBytes), ratio(x.SpaceAmplification()),
			human.Bytes(x.MemoryBytes), levels(x.Levels),
		})
	}
	return t
}

func ratio(x float64) string {
	if x == 0 {
		return "-"
	}
	return human.Number(x)
}

func levels(all []workload.Level) string {
	var parts []string
	for i, l := range all {
		if l.Tables > 0 {
			parts = append(parts, fmt.Sprintf("L%d: %d, %s", i, l.Tables, human.Bytes(l.Bytes)))
		}
	}
	if len(parts) == 0 {
		return "-"
	}
	return strings.Join(parts, "; ")
}

// speedNote explains the stars in speedTable.
func (r *Report) speedNote() string {
	var parts []string
	for _, x := range r.Results {
		part := x.Name + " per " + x.Latency.Per
		if x.Latency.Per != "" && !slices.Contains(parts, part) {
			parts = append(parts, part)
		}
	}
	if len(parts) == 0 {
		return ""
	}
	return "* Timed in groups: " + strings.Join(parts, ", ") + "."
}

func (r *Report) spaceNote() string {
	counter := "the kernel"
	if slices.ContainsFunc(r.Results, func(x workload.Result) bool { return x.WrittenBy == "engine" }) {
		counter = "the engine"
	}
	return "written/put: bytes written to disk, as " + counter + " counts them, for each byte put."
}

// WriteTable writes the results for a terminal.
func (r *Report) WriteTable(w io.Writer) error {
	lines := append(r.Setup(), "")
	lines = append(lines, r.speedTable().lines(false)...)
	if note := r.speedNote(); note != "" {
		lines = append(lines, note)
	}
	lines = append(append(lines, ""), r.spaceTable().lines(true)...)
	_, err := fmt.Fprintln(w, strings.Join(append(lines, r.spaceNote()), "\n"))
	return err
}

// lines lays the table out as text. Columns are aligned right, except for the first and,
// if endsInText is set, the last.
func (t table) lines(endsInText bool) []string {
	lines := make([]string, len(t))
	for column := range t[0] {
		width := 0
		for _, row := range t {
			width = max(width, utf8.RuneCountInString(row[column]))
		}
		for i, row := range t {
			switch {
			case column == 0:
				lines[i] = fmt.Sprintf("%-*s", width, row[column])
			case column == len(row)-1 && endsInText:
				lines[i] += "  " + row[column]
			default:
				lines[i] += fmt.Sprintf("  %*s", width, row[column])
			}
		}
	}
	return lines
}
