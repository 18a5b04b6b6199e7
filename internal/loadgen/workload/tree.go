package workload

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// maxTreeBytes bounds the memory that a tree takes, with its list of entries.
const maxTreeBytes = 1<<31 - 1

// A tree is a directory's regular files, held in memory so that reading them is
// not timed and a file that changes during the run is not blamed on the engine.
type tree struct {
	files     []treeFile
	entries   []treeEntry // in key order: every file, then every line
	prefixes  []treePrefix
	dataBytes int64
}

type treeFile struct {
	path string // relative, with slashes
	data []byte
}

// A treeEntry is one key of a tree: a line of a file or, if line is 0, the whole file.
// Its value is the file's data from start to end.
type treeEntry struct{ file, line, start, end int32 }

const treeEntryBytes = 16

// A treePrefix is a range of keys, and the entries that lie in it.
type treePrefix struct {
	start, end []byte
	entries    []treeEntry
}

func readTree(ctx context.Context, root string) (*tree, error) {
	t := new(tree)
	room := int64(maxTreeBytes)
	// The separator makes the walk enter a root that is a symbolic link.
	err := filepath.WalkDir(root+string(filepath.Separator), func(path string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		info, err := d.Info()
		if err != nil {
			return err
		}
		if info.Size() > room {
			return errTreeTooLarge
		}
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		room -= int64(len(data)) + treeEntryBytes*int64(2+bytes.Count(data, []byte("\n")))
		if room < 0 {
			return errTreeTooLarge
		}
		if path, err = filepath.Rel(root, path); err != nil {
			return err
		}
		t.files = append(t.files, treeFile{filepath.ToSlash(path), data})
		return ctx.Err()
	})
	if err != nil {
		return nil, fmt.Errorf("--files: %w", err)
	}
	if len(t.files) == 0 {
		return nil, fmt.Errorf("--files: %q holds no regular file", root)
	}
	slices.SortFunc(t.files, func(a, b treeFile) int { return strings.Compare(a.path, b.path) })
	t.index()
	return t, nil
}

var errTreeTooLarge = errors.New("the tree needs more than 2 GiB of memory; choose a smaller one")

// index builds the entries and the prefixes from the files, which are sorted.
func (t *tree) index() {
	count := len(t.files)
	for _, f := range t.files {
		count += bytes.Count(f.data, []byte("\n")) + 1
	}
	// The slice has its full capacity from the start, so that prefixes can point into it.
	t.entries = make([]treeEntry, len(t.files), count)
	for i, f := range t.files {
		t.entries[i] = treeEntry{file: int32(i), end: int32(len(f.data))}
		first := len(t.entries)
		e := treeEntry{file: int32(i)}
		for line := range bytes.Lines(f.data) {
			e.line++
			e.end = e.start + int32(len(bytes.TrimSuffix(line, []byte("\n"))))
			t.entries = append(t.entries, e)
			e.start += int32(len(line))
		}
		t.addPrefix("l/"+f.path+"\x00", t.entries[first:])
		t.addDirectories(i)
	}
	var key []byte
	for _, e := range t.entries {
		key = t.appendKey(key[:0], e)
		t.dataBytes += int64(len(key) + len(t.value(e)))
	}
}

// addDirectories adds a prefix for each directory whose first file is the ith.
func (t *tree) addDirectories(i int) {
	path := t.files[i].path
	for n := range len(path) {
		dir := path[:n]
		isDirectory := n == 0 || path[n-1] == '/'
		alreadyAdded := i > 0 && strings.HasPrefix(t.files[i-1].path, dir)
		if !isDirectory || alreadyAdded {
			continue
		}
		end := i
		for end < len(t.files) && strings.HasPrefix(t.files[end].path, dir) {
			end++
		}
		t.addPrefix("f/"+dir, t.entries[i:end])
	}
}

func (t *tree) addPrefix(prefix string, entries []treeEntry) {
	end := []byte(prefix)
	end[len(end)-1]++ // The last byte is a slash or a zero, so it cannot overflow.
	t.prefixes = append(t.prefixes, treePrefix{[]byte(prefix), end, entries})
}

// appendKey appends the key of e: "f/" and the path for a file, or "l/", the path, a
// zero byte and the line number for a line. No path contains a zero, so lines sort as
// their files do, and one file's prefix never covers another's.
func (t *tree) appendKey(dst []byte, e treeEntry) []byte {
	path := t.files[e.file].path
	if e.line == 0 {
		return append(append(dst, "f/"...), path...)
	}
	dst = append(append(append(dst, "l/"...), path...), 0)
	return binary.BigEndian.AppendUint32(dst, uint32(e.line))
}

func (t *tree) value(e treeEntry) []byte { return t.files[e.file].data[e.start:e.end] }
