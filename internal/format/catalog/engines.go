package catalog

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// OtherEngine returns the name of another storage engine whose files are among
// names, or "". It is a guess for messages, so it ignores files that it cannot read.
func (d Dir) OtherEngine(names []string) string {
	has := func(name string) bool { return slices.Contains(names, name) }
	first := func(pattern string) string {
		for _, name := range names {
			if matched, _ := filepath.Match(pattern, name); matched {
				return name
			}
		}
		return ""
	}
	// Pebble and RocksDB descend from LevelDB and may have its files too, so they come first.
	options := first("OPTIONS-[0-9]*")
	switch {
	case first("marker.manifest.*") != "" || first("marker.format-version.*") != "":
		return "Pebble"
	case options != "" && bytes.Contains(d.head(options), []byte("pebble_version")):
		return "Pebble"
	case has("KEYREGISTRY") || (has("MANIFEST") && first("[0-9]*.vlog") != ""):
		return "Badger"
	case has("CURRENT") && (has("IDENTITY") || options != ""):
		return "RocksDB"
	case has("CURRENT") && first("MANIFEST-[0-9]*") != "":
		return "LevelDB (or goleveldb)"
	case d.hasBoltFile(names):
		return "bbolt"
	}
	return ""
}

// hasBoltFile looks for bbolt's magic number. Its one file may have any name, so
// only a few files with the usual names are read.
func (d Dir) hasBoltFile(names []string) bool {
	const magic, magicOffset, maxFiles = 0xED0CDAED, 16, 16
	read := 0
	for _, name := range names {
		lower := strings.ToLower(name)
		if !strings.HasSuffix(lower, "db") && !strings.HasSuffix(lower, "bolt") {
			continue
		}
		head := d.head(name)
		if len(head) >= magicOffset+4 && binary.NativeEndian.Uint32(head[magicOffset:]) == magic {
			return true
		}
		read++
		if read == maxFiles {
			break
		}
	}
	return false
}

// head returns the first bytes of a file, or nil.
func (d Dir) head(name string) []byte {
	// Opening a named pipe would wait for a writer.
	if info, err := os.Stat(d.Join(name)); err == nil && !info.Mode().IsRegular() {
		return nil
	}
	f, _, err := d.Open(name)
	if err != nil {
		return nil
	}
	defer func() { _ = f.Close() }() // It is only read.
	head := make([]byte, 256)
	n, _ := f.ReadAt(head, 0)
	return head[:n]
}

// errNoStore returns the error for a directory with the given names, and no store.
func (d Dir) errNoStore(names []string) error {
	if engine := d.OtherEngine(names); engine != "" {
		return fmt.Errorf("no store there, only the files of %s: %w", engine, fs.ErrNotExist)
	}
	return fmt.Errorf("no store there: %w", fs.ErrNotExist)
}
