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

// CheckNames compares what a program offers with the lines of a file in api/. The
// test must be two directories down.
func CheckNames(t *testing.T, file string, offered []string) {
	text, err := os.ReadFile(filepath.Join("..", "..", "api", file))
	require.NoError(t, err)
	recorded := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	for _, name := range recorded {
		assert.True(t, slices.Contains(offered, name), "%q was released, and must stay", name)
	}
	for _, name := range offered {
		assert.True(t, slices.Contains(recorded, name), "add to api/%s: %s", file, name)
	}
}

// FlagNames returns a command's name, alone and with each spelling of its flags.
func FlagNames(command string, flags *pflag.FlagSet) []string {
	names := []string{command}
	flags.VisitAll(func(f *pflag.Flag) {
		if names = append(names, command+" --"+f.Name); f.Shorthand != "" {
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
