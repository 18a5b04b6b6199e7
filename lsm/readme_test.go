package lsm_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

func readme() error {
	db, err := lsm.Open("data", nil)
	if err != nil {
		return err
	}
	defer db.Close() //nolint:errcheck // every write was synced
	if err := db.Put([]byte("user/ada"), []byte("Lovelace")); err != nil {
		return err
	}
	it := db.Iter(lsm.Prefix([]byte("user/")))
	for key, value := range it.All() {
		fmt.Printf("%s = %s\n", key, value)
	}
	return it.Close()
}

func TestTheREADMEsExampleRuns(t *testing.T) {
	text, err := os.ReadFile("../README.md")
	require.NoError(t, err)
	source, err := os.ReadFile("readme_test.go")
	require.NoError(t, err)
	_, example, _ := strings.Cut(string(text), "```go\n")
	example, _, _ = strings.Cut(example, "```")
	words := func(s string) string { return strings.Join(strings.Fields(s), " ") }
	compiled := strings.Replace(string(source), "//nolint:errcheck // every write was synced", "", 1)
	require.Contains(t, words(compiled), "func readme() error { "+words(example)+" }")

	t.Chdir(t.TempDir())
	require.NoError(t, readme())
	requireValue(t, open(t, "data", lsm.Options{MustExist: true}), "user/ada", "Lovelace")
}
