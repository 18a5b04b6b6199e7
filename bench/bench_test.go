package main

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/loadgen/workload"
)

func TestMain(m *testing.M) {
	if os.Getenv(engineVariable) != "" {
		main()
		return
	}
	m.Run()
}

func bench(t *testing.T, args ...string) (string, error) {
	var out strings.Builder
	cmd := newCommand()
	cmd.SetArgs(args)
	cmd.SetOut(&out)
	cmd.SetErr(io.Discard)
	err := cmd.ExecuteContext(t.Context())
	return out.String(), err
}

func TestEveryEngineAnswersCorrectlyInAProcessOfItsOwn(t *testing.T) {
	for _, name := range engineNames() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			out, err := bench(t, "--engines", name, "--runs=1", "--keys=2500", "--dir", dir, "--files=.",
				"--rows=readrandom,readmissing,scan50,readreverse,queue,filesscan,written,recover,ycsbe,seekmissing,snapshotscan,txn,firstscan")
			require.NoError(t, err)
			assert.Regexp(t, `\| readrandom +\| ops/s +\| +[1-9]`, out)
			left, err := os.ReadDir(dir)
			require.NoError(t, err)
			assert.Empty(t, left)
		})
	}
}

func TestTheLeadIsTheMedianAgainstTheBestPeer(t *testing.T) {
	runs := func(stall time.Duration, speeds ...float64) (results []workload.Result) {
		for _, s := range speeds {
			results = append(results, workload.Result{Name: "fillrandom", OpsPerSecond: s, Latency: workload.Latency{Max: stall}})
		}
		return results
	}
	c := comparison{config: workload.DefaultConfig(), engines: []string{"varve", "pebble", "goleveldb"}, runs: 3}
	require.NoError(t, c.prepare([]string{"fillrandom", "stall"}))
	c.results = map[string][]workload.Result{
		"varve":     runs(4*time.Millisecond, 9000, 100, 600),
		"pebble":    runs(9*time.Millisecond, 200, 300, 100),
		"goleveldb": runs(2*time.Millisecond, 100, 100, 5000),
	}
	assert.Contains(t, c.markdown(), `
| row        | measure     |   varve |  pebble | goleveldb | lead over best peer |
|------------|-------------|--------:|--------:|----------:|--------------------:|
| fillrandom | ops/s       |     600 |     200 |       100 |               3.00x |
| stall      | longest put | 4.00 ms | 9.00 ms |   2.00 ms |               0.50x |
`)
	assert.Regexp(t, `>stall<.*#c1440e.*>0.50x<`, c.chart(), "a loss stands out")

	c.results["varve"] = runs(0, 600)
	assert.Regexp(t, ` 2.00 ms \| +\|\n`, c.markdown(), "a cost of zero has no ratio")
}

func TestAPeerThatLacksARowIsLeftOutOfItsLeadAndCheckedBadgerHasALeadOfItsOwn(t *testing.T) {
	c := comparison{config: workload.DefaultConfig(), engines: []string{"varve", "pebble", "badger", checkedBadger}, runs: 1}
	require.NoError(t, c.prepare([]string{"txn"}))
	c.results = map[string][]workload.Result{
		"varve":       {{Name: "txn", OpsPerSecond: 600}},
		"badger":      {{Name: "txn", OpsPerSecond: 300}},
		checkedBadger: {{Name: "txn", OpsPerSecond: 200}},
	}
	assert.Regexp(t, `\| txn .* 600 \| +\| +300 \| +200 \| +2.00x \| +3.00x \|`, c.markdown())
}

func TestProfilesAreNamedByCaseEngineAndWorkload(t *testing.T) {
	dir := t.TempDir()
	_, err := bench(t, "--cases=cached", "--engines=varve", "--runs=1", "--keys=2000", "--limit=10ms", "--rows=scanall", "--profiles", dir)
	require.NoError(t, err)
	assert.FileExists(t, filepath.Join(dir, "cached-varve-scanall.pprof"))
}

func TestABadFlagIsRefusedBeforeAnythingRuns(t *testing.T) {
	for _, args := range [][]string{{"--rows", "nope"}, {"--engines", "nope"}, {"--engines", "varve,varve"}, {"--runs", "0"}, {"--cases", "nope"}, {"--keys", "0"}} {
		_, err := bench(t, args...)
		assert.ErrorContains(t, err, args[0])
	}
}
