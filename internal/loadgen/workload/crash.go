package workload

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// timeRecovery opens a copy of the open store, which is what a kill would leave
// if no file changes meanwhile.
func (s *store) timeRecovery() (_ time.Duration, err error) {
	dir := filepath.Join(s.dir, "killed")
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	files := map[string]string{}
	err = errors.Join(s.eachFile(func(path string, info fs.FileInfo) error {
		files[path] = filepath.Join(dir, info.Name())
		return nil
	}), os.Mkdir(dir, 0o700))
	for from, to := range files {
		err = errors.Join(err, copySparse(from, to))
	}
	if err != nil {
		return 0, err
	}
	start := time.Now()
	engine, err := s.opener(dir, s.options)
	if err != nil {
		return 0, err
	}
	return time.Since(start), engine.Close()
}

// copySparse leaves holes for zeros, of which some engines reserve gigabytes.
func copySparse(from, to string) (err error) {
	src, err := os.Open(from)
	if err != nil {
		return err
	}
	dst, err := os.Create(to)
	defer func() { err = errors.Join(err, src.Close(), dst.Close()) }()
	buf, zeros := make([]byte, 1<<20), make([]byte, 1<<20)
	for offset := int64(0); err == nil; {
		n, readErr := src.Read(buf)
		if errors.Is(readErr, io.EOF) {
			return dst.Truncate(offset)
		}
		if err = readErr; err == nil && !bytes.Equal(buf[:n], zeros[:n]) {
			_, err = dst.WriteAt(buf[:n], offset)
		}
		offset += int64(n)
	}
	return err
}
