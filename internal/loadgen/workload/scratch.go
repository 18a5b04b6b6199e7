package workload

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// A Scratch is a directory that the run has created itself. No other directory is ever
// wiped, so a mistaken --dir cannot destroy data.
type Scratch struct {
	Path    string
	parents []string // the directories that were created to hold it, innermost first
}

// NewScratch makes a directory inside dir, which must be empty or absent. If dir
// is "", it goes in the system's temporary directory.
func NewScratch(dir string) (*Scratch, error) {
	s := new(Scratch)
	var err error
	if dir != "" {
		dir = filepath.Clean(dir)
		err = s.makeEmpty(dir)
	}
	if err == nil {
		s.Path, err = os.MkdirTemp(dir, "lsmbench-")
	}
	if err != nil {
		return nil, errors.Join(err, s.Remove())
	}
	return s, nil
}

// makeEmpty creates dir if it is absent, and fails if it holds anything.
func (s *Scratch) makeEmpty(dir string) error {
	for path := dir; path != filepath.Dir(path); path = filepath.Dir(path) {
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		s.parents = append(s.parents, path)
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return fmt.Errorf("--dir: %w", err)
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return fmt.Errorf("--dir: %w", err)
	}
	if len(entries) > 0 {
		return fmt.Errorf("--dir: %q is not empty (it holds %q); name a new or empty directory", dir, entries[0].Name())
	}
	return nil
}

// Remove removes the directory, and the parents made for it.
func (s *Scratch) Remove() error {
	err := os.RemoveAll(s.Path)
	for _, parent := range s.parents {
		_ = os.Remove(parent) // This fails, as it should, if something else has been put there.
	}
	return err
}
