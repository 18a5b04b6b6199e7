// Command cows compares package records with SQLite, on a herd of cows of 1 to
// 8 KB with an index by breed and age. It needs cgo.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/varve/varve/internal/loadgen/workload"
	"github.com/varve/varve/internal/tool/human"
)

type config struct {
	cows, rounds int
	dir, only    string
}

func main() {
	var c config
	flag.IntVar(&c.cows, "cows", 1_000_000, "records in the herd")
	flag.IntVar(&c.rounds, "rounds", 5, "times that every record is replaced")
	flag.StringVar(&c.dir, "dir", "", "work in `DIR`, which must be empty or absent (default: a temporary directory)")
	flag.StringVar(&c.only, "only", "", "run only varve, or only sqlite")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	table, err := compare(ctx, c)
	if err != nil {
		fmt.Fprintln(os.Stderr, "cows:", human.Printable(err.Error()))
		os.Exit(1)
	}
	fmt.Print(table)
}

// compare runs the benchmark, and returns a Markdown table of its figures.
func compare(ctx context.Context, c config) (table string, err error) {
	if c.cows < 100 || c.only != "" && c.only != "varve" && c.only != "sqlite" {
		return "", fmt.Errorf("use at least 100 cows, and varve or sqlite for -only")
	}
	scratch, err := workload.NewScratch(c.dir)
	if err != nil {
		return "", err
	}
	runs := slices.DeleteFunc([]*run{{name: "varve", open: openVarve}, {name: "sqlite", open: openSQLite}},
		func(r *run) bool { return c.only != "" && c.only != r.name })
	for _, r := range runs {
		r.dir = filepath.Join(scratch.Path, r.name)
		r.fail(os.Mkdir(r.dir, 0o700))
	}
	if err := cmp.Or(measure(ctx, c, runs), scratch.Remove()); err != nil {
		return "", err
	}
	table = "| row | varve | SQLite | lead |\n|---|--:|--:|--:|\n"
	if c.only != "" {
		table = "| row | " + c.only + " |\n|---|--:|\n"
	}
	for i, f := range runs[0].figures {
		table += fmt.Sprintf("| %s | %s |", f.name, human.Number(f.value))
		if len(runs) > 1 {
			other := runs[1].figures[i].value
			lead := f.value / other
			if f.lessIsBetter {
				lead = 1 / lead
			}
			table += fmt.Sprintf(" %s | %sx |", human.Number(other), human.Number(lead))
		}
		table += "\n"
	}
	return table, nil
}
