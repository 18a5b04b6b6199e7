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

// timeRecovery times crash recovery. It copies the files of the open store, and opens
// the copy. Provided that no file changes meanwhile, the copy is what killing the
// process would leave.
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

// copySparse copies a file, and leaves holes where it has zeros. Some engines reserve
// files of gigabytes.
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
		err = readErr
		if err == nil && !bytes.Equal(buf[:n], zeros[:n]) {
			_, err = dst.WriteAt(buf[:n], offset)
		}
		offset += int64(n)
	}
	return err
}
