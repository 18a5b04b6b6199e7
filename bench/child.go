package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"

	"github.com/varve/varve/internal/loadgen/workload"
)

// engineVariable names the engine that a child process is to run. Each run has
// a process of its own, so that no engine inherits another's heap or goroutines
// and the kernel's count of bytes written is the engine's alone.
//
// With --against the child may be a build of an earlier commit, so this name and
// the JSON of the request and the reply may grow, but not change.
const engineVariable = "VARVE_BENCH_ENGINE"

// A request is what a child reads from its standard input.
type request struct {
	workload.Config
	Bench workload.BenchOptions // The JSON of a Config leaves these out.
}

// A reply is what a child writes to its standard output.
type reply struct {
	Results []workload.Result
	Error   string
}

// serveChild is the body of a child process. It reads a configuration from in, runs it
// on the named engine, and writes a reply to out.
func serveChild(ctx context.Context, name string, in io.Reader, out io.Writer) error {
	e, ok := findEngine(name)
	if !ok {
		return fmt.Errorf("%s: unknown engine %q", engineVariable, name)
	}
	var req request
	if err := json.NewDecoder(in).Decode(&req); err != nil {
		return err
	}
	cfg := req.Config
	cfg.BenchOptions = req.Bench
	results, err := workload.Run(ctx, cfg, e.open, nil)
	r := reply{Results: results}
	if err != nil {
		r.Error = err.Error()
	}
	return json.NewEncoder(out).Encode(r)
}

// runChild runs an engine in a child process of program, which is a build of this
// command. The parent owns the child's directory, so that it is removed however the
// child ends.
func runChild(ctx context.Context, program, name string, cfg workload.Config, stderr io.Writer) (_ []workload.Result, err error) {
	scratch, err := workload.NewScratch(cfg.Dir)
	if err != nil {
		return nil, err
	}
	defer func() { err = cmp.Or(err, scratch.Remove()) }()
	cfg.Dir = scratch.Path
	input, err := json.Marshal(request{cfg, cfg.BenchOptions})
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, program)
	cmd.Env = append(os.Environ(), engineVariable+"="+name)
	cmd.Stdin = bytes.NewReader(input)
	cmd.Stderr = stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, err
	}
	var r reply
	if err := json.Unmarshal(out, &r); err != nil {
		return nil, err
	}
	if r.Error != "" {
		return nil, errors.New(r.Error)
	}
	return r.Results, nil
}
