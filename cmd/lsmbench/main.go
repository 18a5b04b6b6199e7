// Command lsmbench puts varve under load, checks every answer, and reports
// speed, latency, disk and memory. With no arguments it runs a representative
// set of workloads in a temporary directory.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/varve/varve/internal/loadgen/report"
	"github.com/varve/varve/internal/loadgen/workload"
	"github.com/varve/varve/internal/tool/human"
)

const (
	exitFailed      = 1
	exitUsage       = 2
	exitInterrupted = 130
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	// The first signal removes the handler, so that a second Ctrl-C does not wait for the
	// clean-up.
	context.AfterFunc(ctx, stop)
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// run runs the program and returns its exit status. An error counts as a mistake in
// usage until the benchmark has started.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) (exitCode int) {
	exitCode = exitUsage
	cmd := newCommand(func(o *options) error {
		exitCode = exitFailed
		return benchmark(ctx, o, stdout, stderr)
	})
	cmd.SetArgs(args)
	cmd.SetOut(stdout)
	err := cmd.Execute()
	if err == nil {
		return 0
	}
	if ctx.Err() != nil {
		exitCode = exitInterrupted
	}
	_, _ = fmt.Fprintln(stderr, "lsmbench:", human.Printable(err.Error())) // There is nowhere left to report a failure.
	return exitCode
}

// benchmark runs the workloads and reports those that finished, even if a later one
// failed.
func benchmark(ctx context.Context, o *options, stdout, stderr io.Writer) error {
	r := report.New(o.Config)
	bar := newProgressBar(stderr)
	var err error
	r.Results, err = workload.Run(ctx, o.Config, workload.OpenVarve, bar.show)
	bar.clear()
	if err != nil && ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	if len(r.Results) == 0 {
		return err
	}
	if err != nil {
		r.Error = err.Error()
	}
	return cmp.Or(err, save(o.jsonPath, r.WriteJSON), save(o.htmlPath, r.WriteHTML), r.WriteTable(stdout))
}
