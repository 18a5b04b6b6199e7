package main

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/loadgen/report"
	"github.com/varve/varve/internal/loadgen/workload"
	"github.com/varve/varve/internal/testkit/compat"
)

func lsmbench(ctx context.Context, args ...string) (code int, stdout, stderr string) {
	var out, errs strings.Builder
	code = run(ctx, args, &out, &errs)
	return code, out.String(), errs.String()
}

func TestReleasedWorkloadsFlagsAndFieldsStay(t *testing.T) {
	names := compat.FlagNames("lsmbench", newCommand(nil).Flags())
	for name := range workload.Catalog() {
		names = append(names, "lsmbench "+name)
	}
	compat.CheckNames(t, "lsmbench.txt", append(names, compat.JSONNames("lsmbench --json ", reflect.TypeFor[report.Report]())...))
}

func TestARunPrintsATableAndWritesBothReports(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	store, jsonPath, htmlPath := filepath.Join(dir, "store"), filepath.Join(dir, "r.json"), filepath.Join(dir, "r.html")
	code, stdout, stderr := lsmbench(t.Context(),
		"--keys=2000", "--dir", store, "--json", jsonPath, "--html", htmlPath, "fillrandom,readrandom", "readreverse")
	require.Empty(t, stderr, "no progress bar without a terminal")
	assert.Zero(t, code)
	assert.Regexp(t, `readrandom +2 +2,000 `, stdout)
	assert.FileExists(t, htmlPath)
	assert.NoDirExists(t, store)

	text, err := os.ReadFile(jsonPath)
	require.NoError(t, err)
	var r report.Report
	require.NoError(t, json.Unmarshal(text, &r))
	assert.Len(t, r.Results, 3)
}

func TestFilesAloneLoadsAndChecksATree(t *testing.T) {
	t.Parallel()
	code, stdout, stderr := lsmbench(t.Context(), "--files", ".")
	require.Empty(t, stderr)
	assert.Zero(t, code)
	assert.Regexp(t, `(?s)filesload.*filesget.*filesscan`, stdout)
}

func TestABadFlagGetsOneLineThatNamesIt(t *testing.T) {
	for _, args := range [][]string{
		{"--nope"}, {"--keys"}, {"--keys", "many"}, {"--keys", "0"}, {"--ops", "-1"}, {"--threads", "-1"},
		{"--duration", "5"}, {"--duration", "1s", "--ops", "5"}, {"--rate", "NaN"}, {"--key-shape", "round"},
		{"--value-size", "1GiB"}, {"--compress-ratio", "2"}, {"--distribution", "normal"}, {"--memory", "1k"},
		{"--sync", "\x1b[2J\n"}, {"--compression", "lz4"}, {"--keep"}, {"--files", ".", "fillseq"},
		{"--json", "no/such\n/dir"}, {"--html", "."}, {"--json", "x", "--html", "./x"}, {"fillrandon"}, {"filesget"},
	} {
		code, stdout, stderr := lsmbench(t.Context(), args...)
		assert.Equal(t, exitUsage, code, args)
		assert.Empty(t, stdout)
		assert.Regexp(t, `^lsmbench: [ -~]+\n$`, stderr)
		assert.Contains(t, stderr, args[0])
	}
}

func TestAnInterruptedRunLeavesNothingAndSparesAnOldReport(t *testing.T) {
	dir := t.TempDir()
	old := filepath.Join(dir, "old.json")
	require.NoError(t, os.WriteFile(old, []byte("old"), 0o600))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	code, _, stderr := lsmbench(ctx, "--dir", filepath.Join(dir, "store"), "--json", old, "--html", filepath.Join(dir, "new.html"))
	assert.Equal(t, exitInterrupted, code)
	assert.Equal(t, "lsmbench: interrupted\n", stderr)

	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Len(t, entries, 1)
	text, err := os.ReadFile(old)
	require.NoError(t, err)
	assert.Equal(t, "old", string(text))
}

func TestHelpAndTheManualListEveryWorkloadAndFlag(t *testing.T) {
	code, help, _ := lsmbench(t.Context(), "--help")
	assert.Zero(t, code)
	manual, err := os.ReadFile("../../docs/lsmbench.md")
	require.NoError(t, err)
	for name := range workload.Catalog() {
		assert.Contains(t, help, name)
		assert.Contains(t, string(manual), "`"+name+"`")
	}
	for _, flag := range regexp.MustCompile(`--[a-z-]+`).FindAllString(help, -1) {
		assert.Contains(t, string(manual), flag)
	}
}

func TestVersionRunsNothing(t *testing.T) {
	code, stdout, _ := lsmbench(t.Context(), "--version")
	assert.Zero(t, code)
	assert.Regexp(t, `^lsmbench version \S+\n$`, stdout)
}
