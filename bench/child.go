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

	"github.com/varve/varve/internal/workload"
)

// engineVariable names the engine that a child process is to run. Each run has
// a process of its own, so that no engine inherits another's heap or goroutines
// and the kernel's count of bytes written is the engine's alone.
const engineVariable = "VARVE_BENCH_ENGINE"

// A reply is what a child writes to its standard output.
type reply struct {
	Results []workload.Result
	Error   string
}

// serveChild runs the configuration that arrives on in.
func serveChild(ctx context.Context, name string, in io.Reader, out io.Writer) error {
	e, ok := findEngine(name)
	if !ok {
		return fmt.Errorf("%s: unknown engine %q", engineVariable, name)
	}
	var cfg workload.Config
	if err := json.NewDecoder(in).Decode(&cfg); err != nil {
		return err
	}
	results, err := workload.Run(ctx, cfg, e.open, nil)
	r := reply{Results: results}
	if err != nil {
		r.Error = err.Error()
	}
	return json.NewEncoder(out).Encode(r)
}

// runChild owns the child's directory, so that it goes however the child ends.
func runChild(ctx context.Context, name string, cfg workload.Config, stderr io.Writer) (_ []workload.Result, err error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	scratch, err := workload.NewScratch(cfg.Dir)
	if err != nil {
		return nil, err
	}
	defer func() { err = cmp.Or(err, scratch.Remove()) }()
	cfg.Dir = scratch.Path
	request, err := json.Marshal(cfg)
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, self)
	cmd.Env = append(os.Environ(), engineVariable+"="+name)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(request), stderr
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
