//go:build linux

// Package costmodel is a random test of what a store's work costs, as the model
// tests of package lsm are of its answers.
//
// A seed draws a machine, a shape of data and some patterns of use. While it runs
// them, the test holds the store to the cost promises of docs/guide.md. It counts
// work, and never times it: entries visited, bytes read and written, memory and disk
// space held, and the background work that one write waits for.
//
// Each seed has a process of its own, since memory, cores and descriptors belong to
// a process. It runs in a synctest bubble, so waiting for 30 s takes no time.
package costmodel

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

var (
	seedFlag    = flag.Uint64("seed", 0, "run this seed alone")
	longFlag    = flag.Duration("long", 0, "keep going with new seeds, and larger stores, for this long")
	heapFlag    = flag.String("heap", "", "write a heap profile to this file if memory passes its limit")
	patternFlag = flag.String("pattern", "", "run this pattern in place of those that a seed draws")
)

const (
	quickSeeds = 10
	// Seeds from here on draw stores that are up to ten times larger.
	firstLargeSeed = 1 << 20
	// In none of the quick seeds do two compactions run at once. In this one they do.
	overlappingJobsSeed = 1048654
	// A child has the directory for its stores in this variable.
	childVariable = "VARVE_COST_MODEL_DIR"
	// No seed needs this long, so a child that takes it has hung.
	hangTime = 8 * time.Minute
)

func TestAStoreKeepsItsCostPromises(t *testing.T) {
	if dir := os.Getenv(childVariable); dir != "" {
		runSeed(t, dir, *seedFlag)
		return
	}
	if underRaceDetector() {
		t.Skip("the race detector's own memory would pass every budget")
	}
	first, count := uint64(1), uint64(quickSeeds)
	deadline := time.Now().Add(*longFlag)
	switch {
	case *seedFlag != 0:
		first, count = *seedFlag, 1
	case *longFlag > 0:
		first = firstLargeSeed + rand.Uint64N(1<<32)
	case testing.Short():
		count = 1
	default:
		t.Run(fmt.Sprint("seed=", overlappingJobsSeed), func(t *testing.T) { runChild(t, overlappingJobsSeed) })
	}
	for seed := first; seed < first+count || time.Now().Before(deadline); seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { runChild(t, seed) })
	}
}

func underRaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// runChild runs a seed in a process of its own.
func runChild(t *testing.T, seed uint64) {
	program, err := os.Executable()
	require.NoError(t, err)
	child := exec.CommandContext(context.WithoutCancel(t.Context()), program,
		"-test.run", "^TestAStoreKeepsItsCostPromises$", "-test.timeout", hangTime.String(),
		"-seed", strconv.FormatUint(seed, 10), "-pattern", *patternFlag, "-heap", *heapFlag)
	// The child starts with its cores, since some packages size themselves by those at start-up.
	_, shape, machine := drawSeed(seed)
	shape.region.Free()
	child.Env = append(os.Environ(), childVariable+"="+t.TempDir(), fmt.Sprint("GOMAXPROCS=", machine.cores))
	child.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	output, err := child.CombinedOutput()
	if err != nil {
		// The seed fixes the operations. How background work falls between them still
		// varies, so a replay may take a few tries.
		t.Fatalf("%v\n%s\nto replay: go test ./internal/testkit/costmodel -seed %d", err, output, seed)
	}
	t.Logf("%s", output)
}

// drawSeed returns what a seed draws first, and the generator for the rest.
func drawSeed(seed uint64) (*rand.Rand, *shape, machine) {
	rng := rand.New(rand.NewPCG(seed, 0))
	shape := drawShape(rng, seed >= firstLargeSeed)
	return rng, shape, drawMachine(rng, shape)
}

// runSeed is the work of a child.
func runSeed(t *testing.T, dir string, seed uint64) {
	rng, shape, machine := drawSeed(seed)
	chosen := drawPatterns(t, rng, *patternFlag)
	fmt.Printf("%v\n%v\n", machine, shape)

	require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: machine.descriptors, Max: machine.descriptors}))
	synctest.Test(t, func(t *testing.T) {
		s := openStore(t, dir, rng, machine, shape)
		for _, p := range chosen {
			fmt.Println("pattern:", p.name)
			p.run(s)
			s.checkReads(s.db)
			if rng.IntN(2) == 0 {
				s.checkSpaceUnderATrickle()
			}
			if rng.IntN(2) == 0 {
				s.checkRest()
			}
		}
		s.checkRest()
		s.checkBytesWritten()
		s.close()
		fmt.Println(s.memory)
	})
}

// broken ends a child whose store has broken a promise. Any goroutine may call it.
// It does not unwind, because a store that is stuck or endlessly busy may not close.
func broken(promise, format string, args ...any) {
	fmt.Printf("BROKEN: %s: %s\n", promise, fmt.Sprintf(format, args...))
	os.Exit(1)
}

// byteSize prints as a size.
type byteSize int64

const (
	kib byteSize = 1 << 10
	mib byteSize = 1 << 20
	gib byteSize = 1 << 30
)

func (b byteSize) String() string {
	if b < mib {
		return fmt.Sprintf("%.1f KiB", float64(b)/float64(kib))
	}
	return fmt.Sprintf("%.1f MiB", float64(b)/float64(mib))
}
