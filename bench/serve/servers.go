package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// A server is a process that the harness has started.
type server struct {
	harness   *harness
	cmd       *exec.Cmd
	port      string
	ready     string // the text that it logs once it is listening
	arguments []string
}

func freePort() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return strconv.Itoa(l.Addr().(*net.TCPAddr).Port), l.Close()
}

func (h *harness) startVarve(flags ...string) (*server, error) {
	return h.start(`"listening"`, "--db", append([]string{filepath.Join(h.dir, "varve"), "serve"}, flags...))
}

func (h *harness) startRedis(flags ...string) (*server, error) {
	return h.start("Ready to accept", "--dir", append([]string{"redis-server", "--bind", "127.0.0.1"}, flags...))
}

// start starts a server on a free port, with a new directory that it passes by dirFlag.
func (h *harness) start(ready, dirFlag string, arguments []string) (*server, error) {
	port, portErr := freePort()
	dir, err := os.MkdirTemp(h.dir, "")
	if err = cmp.Or(err, portErr); err != nil {
		return nil, err
	}
	s := &server{harness: h, port: port, ready: ready, arguments: append(arguments, "--port", port, dirFlag, dir)}
	return s, s.start()
}

// start starts or restarts the process, and waits until it is listening.
func (s *server) start() error {
	s.cmd = exec.CommandContext(s.harness.ctx, s.arguments[0], s.arguments[1:]...)
	s.cmd.Env = append(os.Environ(), "VARVE_PASSWORD=", "VARVE_PEERS=")
	out, err := s.cmd.StdoutPipe()
	s.cmd.Stderr = s.cmd.Stdout
	if err == nil {
		err = s.cmd.Start()
	}
	if err != nil {
		return err
	}
	var last string
	for lines := bufio.NewScanner(out); lines.Scan(); {
		last = lines.Text()
		if strings.Contains(last, s.ready) {
			// Draining the log keeps the server from blocking. The goroutine ends with the
			// process.
			go func() { _, _ = io.Copy(io.Discard, out) }()
			return nil
		}
	}
	return fmt.Errorf("%s did not start: %w: %s", s.arguments[0], s.cmd.Wait(), last)
}

func (s *server) kill() {
	_ = s.cmd.Process.Kill() // It may have exited already.
	_ = s.cmd.Wait()         // This only reports the kill.
}

// await sends a command until its reply has the wanted text.
func (s *server) await(want string, command ...string) error {
	deadline := time.Now().Add(time.Minute)
	for !s.replies(want, command...) {
		if err := s.harness.ctx.Err(); err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%v never gives %s", command, want)
		}
		time.Sleep(5 * time.Millisecond)
	}
	return nil
}

// replies sends a command once, and reports whether its reply contains want.
func (s *server) replies(want string, command ...string) bool {
	out, _ := exec.CommandContext(s.harness.ctx, "redis-cli", append([]string{"-h", "127.0.0.1", "-p", s.port}, command...)...).Output()
	return strings.Contains(string(out), want)
}

// awaitIdle gives the server time to finish its background work, which would otherwise
// slow the other server's turn.
func (s *server) awaitIdle() error {
	time.Sleep(time.Second)
	if s.arguments[0] != "redis-server" {
		return nil
	}
	return s.await("aof_rewrite_in_progress:0", "INFO", "persistence")
}
