package main

import (
	"errors"
	"io"
	"sync/atomic"

	"github.com/varve/varve/vfs"
)

// This file counts the bytes that a command reads and writes, for its progress line.

type countingReader struct {
	io.Reader
	count *atomic.Int64
}

func (c countingReader) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.count.Add(int64(n))
	return n, err
}

type countingWriter struct {
	io.Writer
	count *atomic.Int64
}

func (c countingWriter) Write(p []byte) (int, error) {
	n, err := c.Writer.Write(p)
	c.count.Add(int64(n))
	return n, err
}

// traffic counts the bytes that are read from and written to files, except through
// memory mappings.
type traffic struct{ read, written atomic.Int64 }

// A meteredFS counts traffic. It also refuses to make hard links, so that a backup
// shares no disk block with its store.
type meteredFS struct {
	vfs.FS
	*traffic
}

func (meteredFS) Link(string, string) error { return errors.ErrUnsupported }

func (m meteredFS) Open(name string) (vfs.File, error)   { return m.meter(m.FS.Open(name)) }
func (m meteredFS) Create(name string) (vfs.File, error) { return m.meter(m.FS.Create(name)) }

func (t *traffic) meter(f vfs.File, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return meteredFile{f, t}, nil
}

type meteredFile struct {
	vfs.File
	*traffic
}

func (m meteredFile) ReadAt(p []byte, offset int64) (int, error) {
	m.read.Add(int64(len(p)))
	return m.File.ReadAt(p, offset)
}

// StartWriteback passes on the optional method of vfs.File, which embedding hides.
func (m meteredFile) StartWriteback(offset, length int64) {
	if f, ok := m.File.(interface{ StartWriteback(offset, length int64) }); ok {
		f.StartWriteback(offset, length)
	}
}

func (m meteredFile) WriteAt(p []byte, offset int64) (int, error) {
	m.written.Add(int64(len(p)))
	return m.File.WriteAt(p, offset)
}
