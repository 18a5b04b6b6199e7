//go:build unix

package main

import (
	"bufio"
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/resptest"
)

var long = flag.Bool("long", false, "run the random tests for longer")

func effort(usual, most int) int {
	switch {
	case *long:
		return most
	case testing.Short():
		return 1
	}
	return usual
}

func program(t *testing.T, env []string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), "varve", args...)
	cmd.Env = append(append(os.Environ(), "VARVE_DB=", "VARVE_PASSWORD=", "VARVE_PEERS=", "GORACE=atexit_sleep_ms=0"), env...)
	return cmd
}

// succeeds returns what the program prints.
func succeeds(t *testing.T, args ...string) string {
	t.Helper()
	cmd, complaint := program(t, nil, args...), new(strings.Builder)
	cmd.Stderr = complaint
	out, err := cmd.Output()
	require.NoError(t, err, complaint)
	return string(out)
}

func fails(t *testing.T, want string, args ...string) {
	t.Helper()
	out, err := program(t, nil, args...).CombinedOutput()
	assert.EqualError(t, err, "exit status 2")
	assert.Contains(t, string(out), want)
}

// A process is varve serve, on ports of its own choosing.
type process struct {
	t                       *testing.T
	cmd                     *exec.Cmd
	addr, peerAddr, metrics string
	ended                   chan struct{}

	mu  sync.Mutex
	log strings.Builder
}

func serve(t *testing.T, env []string, args ...string) *process {
	t.Helper()
	p := &process{t: t, cmd: program(t, env, append([]string{"serve", "--port=0", "--memory=32MiB"}, args...)...), ended: make(chan struct{})}
	stderr, err := p.cmd.StderrPipe()
	require.NoError(t, err)
	require.NoError(t, p.cmd.Start())
	ready := make(chan struct{})
	go func() {
		defer close(p.ended)
		for lines := bufio.NewScanner(stderr); lines.Scan(); {
			p.note(lines.Text(), ready)
		}
		_ = p.cmd.Wait()
	}()
	t.Cleanup(func() {
		p.kill()
		if assert.NotRegexp(t, "DATA RACE|panic:", p.logged()); t.Failed() {
			t.Logf("%v:\n%s", args, p.logged())
		}
	})
	select {
	case <-ready:
	case <-p.ended:
		t.Fatal("the server did not start")
	}
	return p
}

func (p *process) note(line string, ready chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.log.WriteString(line + "\n")
	var event struct{ Msg, Addr, Metrics string }
	switch _ = json.Unmarshal([]byte(line), &event); event.Msg {
	case "listening for peers":
		p.peerAddr = event.Addr
	case "listening":
		p.addr, p.metrics = event.Addr, event.Metrics
		close(ready)
	}
}

func (p *process) logged() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.String()
}

func (p *process) dial() *resptest.Client { return resptest.Dial(p.t, p.addr) }

func (p *process) signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) }

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	<-p.ended
}

func (p *process) terminate() {
	p.signal(syscall.SIGTERM)
	<-p.ended
	require.Zero(p.t, p.cmd.ProcessState.ExitCode())
}

// needs skips a test for want of a program, unless CI is set.
func needs(t *testing.T, name, debianPackage string) {
	if _, err := exec.LookPath(name); err != nil {
		require.Empty(t, os.Getenv("CI"), "%s must be installed in CI", name)
		t.Skipf("%s is not installed; it is in Debian's %s", name, debianPackage)
	}
}
