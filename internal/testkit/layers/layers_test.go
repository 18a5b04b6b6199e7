// Package layers holds the imports to the table of packages in the architecture page.
package layers

import (
	"errors"
	"go/build"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const module, root = "github.com/varve/varve/", "../../.."

// imports returns those of each package on any platform, less those of its tests.
// The module's own are given by their directories.
func imports(t *testing.T) map[string][]string {
	all, everyFile := map[string][]string{}, build.Default
	everyFile.UseAllFiles = true
	require.NoError(t, fs.WalkDir(os.DirFS(root), ".", func(dir string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.IsDir() || dir == "." {
			return err
		}
		if dir == "bench" || entry.Name() == "testdata" || entry.Name()[0] == '.' {
			return fs.SkipDir
		}
		p, err := everyFile.ImportDir(filepath.Join(root, dir), 0)
		if _, empty := errors.AsType[*build.NoGoError](err); empty {
			return nil
		}
		all[dir] = nil
		for _, name := range p.Imports {
			all[dir] = append(all[dir], strings.TrimPrefix(name, module))
		}
		return err
	}))
	return all
}

// documented returns the last element of each package's path, in the table's order.
func documented(t *testing.T) (names []string) {
	page, err := os.ReadFile(root + "/docs/architecture.md")
	require.NoError(t, err)
	_, table, _ := strings.Cut(string(page), "## Packages")
	for _, row := range regexp.MustCompile("(?m)^\\| `[^|]*").FindAllString(table, -1) {
		for name := range strings.SplitSeq(row, ",") {
			names = append(names, path.Base(strings.Trim(name, "| `")))
		}
	}
	return names
}

func TestImportsPointDownTheTable(t *testing.T) {
	all, order := imports(t), documented(t)
	assert.Len(t, order, len(all), "packages in the table")
	for dir, names := range all {
		place := slices.Index(order, path.Base(dir))
		assert.NotEqual(t, -1, place, "%s is not in the table", dir)
		for _, name := range names {
			if _, ours := all[name]; ours {
				assert.Greater(t, slices.Index(order, path.Base(name)), place, "%s imports %s", dir, name)
			}
		}
	}
}

func TestEachStructureStandsWithoutTheOthers(t *testing.T) {
	all, parts := imports(t), []string{"wal", "memtable", "sstable", "manifest"}
	for _, part := range parts {
		for _, other := range parts {
			assert.NotContains(t, all[part], other, part)
		}
	}
}

func TestRecordsUsesOnlyThePublicAPI(t *testing.T) {
	all := imports(t)
	for _, name := range all["records"] {
		if _, ours := all[name]; ours {
			assert.Contains(t, []string{"lsm", "kv"}, name)
		}
	}
}

func TestLibraryCompilesNoDependencyOfTheTools(t *testing.T) {
	allowed := regexp.MustCompile(`^([^.]*$|golang.org/x/(sys|sync)/|github.com/(huandu/skiplist|bits-and-blooms/|klauspost/compress/|zeebo/xxh3|gofrs/flock))`)
	all, reached := imports(t), []string{"lsm"}
	for i := 0; i < len(reached); i++ {
		for _, name := range all[reached[i]] {
			if assert.Regexp(t, allowed, name, "an import of %s", reached[i]); !slices.Contains(reached, name) {
				reached = append(reached, name)
			}
		}
	}
	assert.Contains(t, reached, "github.com/huandu/skiplist")
}
