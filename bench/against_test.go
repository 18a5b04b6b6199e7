package main

import (
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/loadgen/workload"
)

func TestIntervalHoldsTheTrueRatioNineteenTimesInTwentyDespiteDisturbedRuns(t *testing.T) {
	const trials, pairs, truth = 2000, 16, 0.96
	rng := rand.New(rand.NewPCG(1, 1))
	speed := func() float64 {
		if rng.IntN(20) == 0 {
			return 0.5 // Another program took a core.
		}
		return math.Exp(0.02 * rng.NormFloat64())
	}
	var held, detected float64
	for range trials {
		ratios := make([]float64, pairs)
		for i := range ratios {
			ratios[i] = truth * speed() / speed()
		}
		r := estimateRatio(ratios)
		if r.low <= truth && truth <= r.high {
			held++
		}
		if r.verdict() == "worse" {
			detected++
		}
	}
	assert.InDelta(t, 0.955, held/trials, 0.015)
	assert.Greater(t, detected/trials, 0.75)
}

func TestTableGivesEachRowARatioAnIntervalAndAVerdict(t *testing.T) {
	runs := func(stall time.Duration, speeds ...float64) (runs [][]workload.Result) {
		for _, s := range speeds {
			runs = append(runs, []workload.Result{{Name: "fillrandom", OpsPerSecond: s, Latency: workload.Latency{Max: stall}}})
		}
		return runs
	}
	rows, err := findRows([]string{"fillrandom", "stall", "written"})
	require.NoError(t, err)
	c := commitComparison{
		config: workload.DefaultConfig(), rows: rows, sameHarness: true,
		// The machine's speed doubles on the way, which pairs cancel.
		commit: side{name: "abc1234", runs: runs(4*time.Millisecond, 100, 100, 100, 200, 200, 200)},
		tree:   side{name: "working tree", runs: runs(2*time.Millisecond, 95, 96, 97, 190, 192, 194)},
	}
	assert.Regexp(t, `fillrandom .* 150 \| +144 \| 0.960 \| 0.950 to 0.970 \| +worse`, c.markdown())
	assert.Regexp(t, `stall .* 4.00 ms \| +2.00 ms \| 2.000 \| 2.000 to 2.000 \| +better`, c.markdown())
	assert.Regexp(t, `written .* no figure`, c.markdown())

	c.tree.runs[0][0].OpsPerSecond = 101
	assert.Regexp(t, `fillrandom .* within noise`, c.markdown())
	c.tree.runs, c.commit.runs = c.tree.runs[:5], c.commit.runs[:5]
	assert.Regexp(t, `fillrandom .* too few runs`, c.markdown())
}

func git(t *testing.T, args ...string) string {
	t.Helper()
	identity := []string{"-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"}
	out, err := output(t.Context(), "", nil, "git", append(identity, args...)...)
	require.NoError(t, err)
	return out
}

func writeFile(t *testing.T, path, text string) {
	t.Helper()
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o777))
	require.NoError(t, os.WriteFile(path, []byte(text), 0o666))
}

// The stand-in for bench replies that its speed is the product of a constant of
// its harness and one of its engine, so a ratio shows which of each was built.
const stubBench = `package main

import (
	"fmt"

	"` + modulePath + `/internal/harness"
)

func main() {
	fmt.Printf("{\"Results\":[{\"name\":\"fillrandom\",\"ops_per_second\":%d}]}", harness.Speed)
}
`

func stubHarness(speed string) string {
	return "package harness\n\nimport \"" + modulePath + "/lsm\"\n\nconst Speed = " + speed + "\n"
}

// enterStubRepository makes a small repository with varve's layout and one commit,
// and returns the directory that then serves for temporary files.
func enterStubRepository(t *testing.T) (tmp string) {
	if _, err := exec.LookPath("git"); err != nil {
		t.Skip("needs git")
	}
	t.Chdir(t.TempDir())
	tmp = t.TempDir()
	t.Setenv("TMPDIR", tmp)
	git(t, "init")
	git(t, "commit", "--allow-empty", "--message", "Start")
	writeFile(t, "go.mod", "module "+modulePath+"\n\ngo 1.26\n")
	writeFile(t, "lsm/lsm.go", "package lsm\n\nconst Speed = 100\n")
	writeFile(t, "internal/harness/old.go", stubHarness("lsm.Speed"))
	writeFile(t, "bench/main.go", stubBench)
	writeFile(t, "bench/go.mod", "module "+modulePath+"/bench\n\ngo 1.26\n\nrequire "+modulePath+" v0.0.0\n\nreplace "+modulePath+" => ../\n")
	git(t, "add", ".")
	git(t, "commit", "--message", "Add an engine")
	return tmp
}

func TestAgainstMeasuresUncommittedChangesToTheEngineAloneAndLeavesNothing(t *testing.T) {
	tmp := enterStubRepository(t)
	writeFile(t, "lsm/lsm.go", "package lsm\n\nconst Speed = 110\n")
	git(t, "add", "lsm")
	require.NoError(t, os.Remove("internal/harness/old.go"))
	writeFile(t, "internal/harness/new.go", stubHarness("2 * lsm.Speed"))
	status := git(t, "status", "--porcelain", "--ignored")

	out, err := bench(t, "--against=HEAD", "--rows=fillrandom", "--runs=6")
	require.NoError(t, err)
	assert.Regexp(t, `fillrandom .* 200 \| +220 \| 1.100 \| 1.100 to 1.100 \| +better`, out)
	assert.Contains(t, out, "Harness: the working tree's")

	assert.Equal(t, status, git(t, "status", "--porcelain", "--ignored"))
	assert.NoDirExists(t, ".git/worktrees")
	left, err := os.ReadDir(tmp)
	require.NoError(t, err)
	assert.Empty(t, left)
}

func TestAgainstUsesTheCommitsHarnessIfTheNewOneNeedsANewEngine(t *testing.T) {
	enterStubRepository(t)
	writeFile(t, "lsm/new.go", "package lsm\n\nconst NewSpeed = 50\n")
	writeFile(t, "internal/harness/old.go", stubHarness("lsm.NewSpeed"))
	out, err := bench(t, "--against=HEAD", "--rows=fillrandom", "--time=1ns")
	require.NoError(t, err)
	assert.Regexp(t, `fillrandom .* 100 \| +50.0 \| 0.500 \| +\| too few runs`, out)
	assert.Contains(t, out, "Harness: each side's own")
}

func TestAgainstSaysWhatIsWrong(t *testing.T) {
	tmp := enterStubRepository(t)
	fails := func(want string, args ...string) {
		t.Helper()
		_, err := bench(t, args...)
		assert.ErrorContains(t, err, want)
	}
	fails("needs a commit", "--against=")
	fails(`"nope" names no commit`, "--against=nope")
	fails(`"--all" names no commit`, "--against=--all")
	fails("has no bench/", "--against=HEAD~1")
	fails("--rows", "--against=HEAD", "--rows=nope")
	fails("--runs", "--against=HEAD", "--runs=0")
	fails("--engines", "--against=HEAD", "--engines=pebble")
	fails("--cases", "--against=HEAD", "--cases=all")
	fails("not both", "--against=HEAD", "--runs=2", "--time=1m")
	fails("--time must be positive", "--against=HEAD", "--time=0")
	fails("--time serves only --against", "--time=1m")

	writeFile(t, "lsm/broken.go", "package lsm\n\nconst Speed = 1\n")
	fails("the working tree does not build", "--against=HEAD")
	git(t, "add", ".")
	git(t, "commit", "--message", "Break the engine")
	require.NoError(t, os.Remove("lsm/broken.go"))
	fails("does not build: go build: # "+modulePath+"/lsm", "--against=HEAD")

	left, err := os.ReadDir(tmp)
	require.NoError(t, err)
	assert.Empty(t, left)

	t.Setenv("GIT_CEILING_DIRECTORIES", filepath.Dir(tmp))
	t.Chdir(tmp)
	fails("inside a checkout of varve", "--against=HEAD")
}
