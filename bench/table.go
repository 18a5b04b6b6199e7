package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/varve/varve/internal/loadgen/report"
	"github.com/varve/varve/internal/tool/human"
)

func times(lead float64) string { return human.Number(lead) + "x" }

// cell formats a figure, and leaves the cell empty for NaN.
func cell(figure float64, format func(float64) string) string {
	if math.IsNaN(figure) {
		return ""
	}
	return format(figure)
}

// markdown returns a description of the setup, followed by the table of results.
func (c *comparison) markdown() string {
	headings := slices.Concat([]string{"row", "measure"}, c.engines, []string{"lead over best peer"})
	rivals := [][]string{c.peers()} // for each column of leads
	if slices.Contains(c.engines, checkedBadger) {
		headings = append(headings, "with checksums on")
		rivals = append(rivals, c.checkingPeers())
	}
	cells := [][]string{headings}
	for _, r := range c.rows {
		line := []string{r.name, r.unit}
		for _, engine := range c.engines {
			line = append(line, cell(c.median(engine, r), r.format))
		}
		for _, group := range rivals {
			line = append(line, cell(c.lead(r, group), times))
		}
		cells = append(cells, line)
	}
	setup := report.New(c.config).Setup()
	setup[1] = fmt.Sprintf("Engines: %v of memory each, their fast codecs, no sync except in the sync rows", c.config.Memory)
	setup = append(setup, fmt.Sprintf("Runs: %d, each in its own process; the median is shown", c.runs))
	for _, note := range [][2]string{
		{"bbolt", "bbolt: its fills end after --limit, so they and their costs are those of a smaller tree"},
		{checkedBadger, checkedBadger + ": Badger with its checksums on, which replaces Badger in the last column"},
		{"rocksdb", "rocksdb: through its C API, with one cgo call for each operation or entry"},
	} {
		if slices.Contains(c.engines, note[0]) {
			setup = append(setup, note[1])
		}
	}
	return "- " + strings.Join(setup, "\n- ") + "\n\n" + markdownTable(cells, 2)
}

// markdownTable formats a row of headings and rows of cells, with the first textColumns
// aligned left and the rest right. It pads the cells, so that the table also reads well
// in a terminal.
func markdownTable(cells [][]string, textColumns int) string {
	lines := make([]string, len(cells))
	var rule string
	for column := range cells[0] {
		width := 3
		for _, line := range cells {
			width = max(width, utf8.RuneCountInString(line[column]))
		}
		format, end := "| %*s ", ":"
		if column < textColumns {
			format, end = "| %-*s ", "-"
		}
		rule += "|" + strings.Repeat("-", width+1) + end
		for i, line := range cells {
			lines[i] += fmt.Sprintf(format, width, line[column])
		}
	}
	return strings.Join(slices.Insert(lines, 1, rule), "|\n") + "|\n"
}
