// Command serve compares varve serve with redis-server, and with a cluster of
// three, through redis-benchmark. It starts every server itself, on loopback.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/varve/varve/internal/loadgen/workload"
	"github.com/varve/varve/internal/tool/human"
)

// A harness starts servers and measures them. Its dir holds the varve program and every
// server's data.
type harness struct {
	ctx            context.Context
	dir            string
	requests, runs int
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	h := harness{ctx: ctx}
	flag.IntVar(&h.requests, "requests", 200_000, "commands in a run, and eight times as many when they are pipelined")
	flag.IntVar(&h.runs, "runs", 3, "runs to take the median of")
	only := flag.String("only", "", "run only single, or only cluster")
	flag.Parse()
	if err := h.run(*only); err != nil {
		fmt.Fprintln(os.Stderr, "serve:", human.Printable(err.Error()))
		os.Exit(1)
	}
}

func (h *harness) run(only string) (err error) {
	if h.requests < 1 || h.runs < 1 || !slices.Contains([]string{"", "single", "cluster"}, only) {
		return fmt.Errorf("-requests and -runs start at 1, and -only takes single or cluster")
	}
	scratch, err := workload.NewScratch("")
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, scratch.Remove()) }()
	h.dir = scratch.Path
	build := exec.CommandContext(h.ctx, "go", "build", "-C", "..", "-o", filepath.Join(h.dir, "varve"), "./cmd/varve")
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("building varve, from bench/: %w: %s", err, out)
	}
	if only != "cluster" {
		err = h.compareWithRedis()
	}
	if only != "single" && err == nil {
		err = h.compareCluster()
	}
	return err
}

// rate runs redis-benchmark with 50 clients, and returns the commands per second.
func (h *harness) rate(s *server, command string, pipeline int) (float64, error) {
	out, err := exec.CommandContext(h.ctx, "redis-benchmark", "-h", "127.0.0.1", "-p", s.port, "--csv", "-c", "50", "-r", "1000000", "-d", "100",
		"-n", strconv.Itoa(h.requests*max(pipeline/2, 1)), "-P", strconv.Itoa(pipeline), "-t", command).CombinedOutput()
	_, row, _ := strings.Cut(string(out), `"`+command+`","`)
	figure, _, _ := strings.Cut(row, `"`)
	if rate, parseErr := strconv.ParseFloat(figure, 64); err == nil && parseErr == nil {
		return rate, nil
	}
	return 0, fmt.Errorf("redis-benchmark, from Debian's redis-tools, failed: %v %s", err, out) //nolint:errorlint // The error may be nil.
}

// compare measures two servers, and prints a row of a table. They take turns, so that
// changes in the machine's speed affect both alike.
func (h *harness) compare(label, command string, pipeline int, servers ...*server) error {
	rates := make([][]float64, len(servers))
	for range h.runs {
		for i, s := range servers {
			rate, err := h.rate(s, command, pipeline)
			if err = cmp.Or(err, s.awaitIdle()); err != nil {
				return err
			}
			rates[i] = append(rates[i], rate)
		}
	}
	ours, theirs := median(rates[0]), median(rates[1])
	fmt.Printf("| %s | %s | %d | %s | %s | %.2fx |\n", label, command, pipeline, human.Number(ours), human.Number(theirs), ours/theirs)
	return nil
}

func median(all []float64) float64 { return slices.Sorted(slices.Values(all))[len(all)/2] }

func (h *harness) compareWithRedis() error {
	fmt.Println("| sync | command | pipeline | varve | Redis | ratio |\n|---|---|--:|--:|--:|--:|")
	return cmp.Or(h.compareAtDurability("always", "always"), h.compareAtDurability("periodic", "everysec"))
}

// compareAtDurability compares varve with Redis under equivalent sync settings.
func (h *harness) compareAtDurability(sync, appendfsync string) error {
	varve, err := h.startVarve("--sync", sync)
	if err != nil {
		return err
	}
	defer varve.kill()
	redis, err := h.startRedis("--save", "", "--appendonly", "yes", "--appendfsync", appendfsync)
	if err != nil {
		return err
	}
	defer redis.kill()
	for _, command := range []string{"SET", "GET"} {
		for _, pipeline := range []int{16, 1} {
			if err := h.compare(appendfsync, command, pipeline, varve, redis); err != nil {
				return err
			}
		}
	}
	return nil
}
