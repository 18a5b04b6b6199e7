// Package compat holds the promises of docs/compatibility.md. Its tests open the
// stores that releases wrote.
package compat

import (
	"cmp"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// CheckNames compares what a program offers with the lines of a file in api/.
func CheckNames(t *testing.T, file string, offered []string) {
	text, err := os.ReadFile(filepath.Join(moduleRoot(t), "api", file))
	require.NoError(t, err)
	recorded := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	for _, name := range recorded {
		assert.True(t, slices.Contains(offered, name), "%q was released, and must stay", name)
	}
	for _, name := range offered {
		assert.True(t, slices.Contains(recorded, name), "add to api/%s: %s", file, name)
	}
}

// moduleRoot returns the nearest directory above the test's that has a go.mod.
func moduleRoot(t *testing.T) string {
	dir, err := os.Getwd()
	require.NoError(t, err)
	for {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
		require.NotEqual(t, dir, filepath.Dir(dir), "the test is not inside a module")
		dir = filepath.Dir(dir)
	}
}

// FlagNames returns a command's name, alone and with each spelling of its flags.
func FlagNames(command string, flags *pflag.FlagSet) []string {
	names := []string{command}
	flags.VisitAll(func(f *pflag.Flag) {
		names = append(names, command+" --"+f.Name)
		if f.Shorthand != "" {
			names = append(names, command+" -"+f.Shorthand)
		}
	})
	return names
}

// JSONNames returns the path of each field in the JSON of a type, after a prefix.
func JSONNames(prefix string, t reflect.Type) (names []string) {
	if t.Kind() == reflect.Slice {
		return JSONNames(prefix+"[]", t.Elem())
	}
	if t.Kind() != reflect.Struct {
		return nil
	}
	for f := range t.Fields() {
		if name, _, _ := strings.Cut(f.Tag.Get("json"), ","); f.IsExported() && name != "-" {
			path := prefix + "." + cmp.Or(name, f.Name)
			names = append(append(names, path), JSONNames(path, f.Type)...)
		}
	}
	return names
}
