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

// A lab is where the servers run.
type lab struct {
	ctx            context.Context
	dir            string
	requests, runs int
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	l := lab{ctx: ctx}
	flag.IntVar(&l.requests, "requests", 200_000, "commands in a run, and eight times as many when they are pipelined")
	flag.IntVar(&l.runs, "runs", 3, "runs to take the median of")
	only := flag.String("only", "", "run only single, or only cluster")
	flag.Parse()
	if err := l.run(*only); err != nil {
		fmt.Fprintln(os.Stderr, "serve:", human.Printable(err.Error()))
		os.Exit(1)
	}
}

func (l *lab) run(only string) (err error) {
	if l.requests < 1 || l.runs < 1 || !slices.Contains([]string{"", "single", "cluster"}, only) {
		return fmt.Errorf("-requests and -runs start at 1, and -only takes single or cluster")
	}
	scratch, err := workload.NewScratch("")
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, scratch.Remove()) }()
	l.dir = scratch.Path
	build := exec.CommandContext(l.ctx, "go", "build", "-C", "..", "-o", filepath.Join(l.dir, "varve"), "./cmd/varve")
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("building varve, from bench/: %w: %s", err, out)
	}
	if only != "cluster" {
		err = l.besideRedis()
	}
	if only != "single" && err == nil {
		err = l.cluster()
	}
	return err
}

// rate returns the commands a second that 50 clients get.
func (l *lab) rate(s *server, command string, pipeline int) (float64, error) {
	out, err := exec.CommandContext(l.ctx, "redis-benchmark", "-h", "127.0.0.1", "-p", s.port, "--csv", "-c", "50", "-r", "1000000", "-d", "100",
		"-n", strconv.Itoa(l.requests*max(pipeline/2, 1)), "-P", strconv.Itoa(pipeline), "-t", command).CombinedOutput()
	_, row, _ := strings.Cut(string(out), `"`+command+`","`)
	figure, _, _ := strings.Cut(row, `"`)
	if rate, parseErr := strconv.ParseFloat(figure, 64); err == nil && parseErr == nil {
		return rate, nil
	}
	return 0, fmt.Errorf("redis-benchmark, from Debian's redis-tools, failed: %v %s", err, out) //nolint:errorlint // it may be nil
}

// compare prints a row of a table. The servers take turns, so that they share the
// machine's moods.
func (l *lab) compare(label, command string, pipeline int, servers ...*server) error {
	rates := make([][]float64, len(servers))
	for range l.runs {
		for i, s := range servers {
			rate, err := l.rate(s, command, pipeline)
			if err = cmp.Or(err, s.awaitRest()); err != nil {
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

func (l *lab) besideRedis() error {
	fmt.Println("| sync | command | pipeline | varve | Redis | ratio |\n|---|---|--:|--:|--:|--:|")
	return cmp.Or(l.atDurability("always", "always"), l.atDurability("periodic", "everysec"))
}

func (l *lab) atDurability(sync, appendfsync string) error {
	varve, err := l.startVarve("--sync", sync)
	if err != nil {
		return err
	}
	defer varve.kill()
	redis, err := l.startRedis("--save", "", "--appendonly", "yes", "--appendfsync", appendfsync)
	if err != nil {
		return err
	}
	defer redis.kill()
	for _, command := range []string{"SET", "GET"} {
		for _, pipeline := range []int{16, 1} {
			if err := l.compare(appendfsync, command, pipeline, varve, redis); err != nil {
				return err
			}
		}
	}
	return nil
}
