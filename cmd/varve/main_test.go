package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/cluster"
	"github.com/varve/varve/internal/testkit/compat"
	"github.com/varve/varve/internal/tool/human"
	"github.com/varve/varve/lsm"
)

func TestMain(m *testing.M) {
	adjustNode = func(cfg *cluster.Config) {
		skew, _ := time.ParseDuration(os.Getenv("TEST_CLOCK_SKEW"))
		cfg.LogEntries, cfg.Clock = 100, func() time.Time { return time.Now().Add(skew) }
	}
	testscript.Main(m, map[string]func(){"varve": main})
}

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("VARVE_DB", "db")
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": exits, "write": write, "hold": hold, "flip": flip, "fingerprint": fingerprint, "find": find, "rows": rows,
		},
	})
}

// exits STATUS ARG... runs varve, and checks its exit status.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	if err := ts.Exec("varve", args[1:]...); fmt.Sprint(err) != "exit status "+args[0] {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
}

// write FILE TEXT makes a file, with Go's escapes.
func write(ts *testscript.TestScript, _ bool, args []string) {
	text, err := strconv.Unquote(`"` + args[1] + `"`)
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(text), 0o666))
}

// rows FILE N makes a table of N rows.
func rows(ts *testscript.TestScript, _ bool, args []string) {
	n, err := strconv.Atoi(args[1])
	ts.Check(err)
	text := []byte("id,square\n")
	for i := range n {
		text = fmt.Appendf(text, "%06d,%d\n", i, i*i)
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), text, 0o666))
}

// hold DIR opens a store until the script ends, and leaves a commit in its log.
func hold(ts *testscript.TestScript, _ bool, args []string) {
	db, err := lsm.Open(ts.MkAbs(args[0]), nil)
	ts.Check(err)
	ts.Defer(func() { ts.Check(db.Close()) })
	var b lsm.Batch
	b.Put([]byte("held"), []byte("\x1b"))
	b.Delete([]byte("gone"))
	b.DeleteRange(lsm.Prefix([]byte("x")))
	ts.Check(db.Write(&b))
}

func glob(ts *testscript.TestScript, pattern string) []string {
	paths, err := filepath.Glob(ts.MkAbs(pattern))
	if ts.Check(err); len(paths) == 0 {
		ts.Fatalf("nothing matches %s", pattern)
	}
	return paths
}

// find NAME PATTERN sets a variable to the first file that matches.
func find(ts *testscript.TestScript, _ bool, args []string) { ts.Setenv(args[0], glob(ts, args[1])[0]) }

// flip FILE changes a bit, a quarter of the way in.
func flip(ts *testscript.TestScript, _ bool, args []string) {
	data := []byte(ts.ReadFile(args[0]))
	data[len(data)/4] ^= 1
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), data, 0o666))
}

// fingerprint DIR FILE writes down the names, times and contents of what DIR holds.
func fingerprint(ts *testscript.TestScript, _ bool, args []string) {
	var b bytes.Buffer
	for _, path := range glob(ts, args[0]+"/*") {
		info, err := os.Stat(path)
		ts.Check(err)
		fmt.Fprintf(&b, "%s %v %x\n", path, info.ModTime(), ts.ReadFile(path))
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[1]), b.Bytes(), 0o666))
}

func TestShellReadsBackWhatScanQuotes(t *testing.T) {
	for _, data := range []string{`"`, "a b\t\n", "\xff\x00é", "\u202e\\"} {
		words, err := splitWords("get " + string(human.AppendData(nil, []byte(data))))
		require.NoError(t, err)
		assert.Equal(t, []string{"get", data}, words)
	}
}

func TestReleasedCommandsFlagsAndFieldsStay(t *testing.T) {
	var names []string
	for commands := []*cobra.Command{new(session).rootCommand()}; len(commands) > 0; {
		names = append(names, compat.FlagNames(commands[0].CommandPath(), commands[0].LocalFlags())...)
		commands = append(commands[1:], commands[0].Commands()...)
	}
	names = append(names, compat.JSONNames("varve stats --json ", reflect.TypeFor[storeStats]())...)
	names = append(names, compat.JSONNames("varve cluster status --json ", reflect.TypeFor[clusterStatus]())...)
	compat.CheckNames(t, "varve.txt", names)
}

func TestEveryCommandHasAnExampleAndIsInTheManual(t *testing.T) {
	manual, err := os.ReadFile("../../docs/cli.md")
	require.NoError(t, err)
	for _, cmd := range new(session).rootCommand().Commands() {
		assert.Contains(t, cmd.Example, "varve ", cmd.Name())
		assert.True(t, strings.Contains(string(manual), "`"+cmd.Name()), cmd.Name())
	}
}
