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

// A server is a process of ours, which has said that it listens on its port.
type server struct {
	lab       *lab
	cmd       *exec.Cmd
	port      string
	ready     string // what it says then
	arguments []string
}

func freePort() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return strconv.Itoa(l.Addr().(*net.TCPAddr).Port), l.Close()
}

func (l *lab) startVarve(flags ...string) (*server, error) {
	return l.start(`"listening"`, "--db", append([]string{filepath.Join(l.dir, "varve"), "serve"}, flags...))
}

func (l *lab) startRedis(flags ...string) (*server, error) {
	return l.start("Ready to accept", "--dir", append([]string{"redis-server", "--bind", "127.0.0.1"}, flags...))
}

func (l *lab) start(ready, dirFlag string, arguments []string) (*server, error) {
	port, portErr := freePort()
	dir, err := os.MkdirTemp(l.dir, "")
	if err = cmp.Or(err, portErr); err != nil {
		return nil, err
	}
	s := &server{lab: l, port: port, ready: ready, arguments: append(arguments, "--port", port, dirFlag, dir)}
	return s, s.start()
}

func (s *server) start() error {
	s.cmd = exec.CommandContext(s.lab.ctx, s.arguments[0], s.arguments[1:]...)
	s.cmd.Env = append(os.Environ(), "VARVE_PASSWORD=", "VARVE_PEERS=")
	out, err := s.cmd.StdoutPipe()
	if s.cmd.Stderr = s.cmd.Stdout; err == nil {
		err = s.cmd.Start()
	}
	if err != nil {
		return err
	}
	var last string
	for lines := bufio.NewScanner(out); lines.Scan(); {
		if last = lines.Text(); strings.Contains(last, s.ready) {
			go func() { _, _ = io.Copy(io.Discard, out) }()
			return nil
		}
	}
	return fmt.Errorf("%s did not start: %w: %s", s.arguments[0], s.cmd.Wait(), last)
}

func (s *server) kill() { _, _ = s.cmd.Process.Kill(), s.cmd.Wait() }

// await sends a command until its reply has the wanted text.
func (s *server) await(want string, command ...string) error {
	for deadline := time.Now().Add(time.Minute); !s.says(want, command...); time.Sleep(5 * time.Millisecond) {
		if err := s.lab.ctx.Err(); err != nil || time.Now().After(deadline) {
			return cmp.Or(err, fmt.Errorf("%v never gives %s", command, want))
		}
	}
	return nil
}

func (s *server) says(want string, command ...string) bool {
	out, _ := exec.CommandContext(s.lab.ctx, "redis-cli", append([]string{"-h", "127.0.0.1", "-p", s.port}, command...)...).Output()
	return strings.Contains(string(out), want)
}

// awaitRest keeps one server's background work out of the other's turn.
func (s *server) awaitRest() error {
	time.Sleep(time.Second)
	if s.arguments[0] != "redis-server" {
		return nil
	}
	return s.await("aof_rewrite_in_progress:0", "INFO", "persistence")
}
