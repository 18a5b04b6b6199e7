package main

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/varve/varve/internal/tool/human"
	"github.com/varve/varve/vfs"
)

// progress shows on a terminal how far a job has come, until it is stopped. The
// total is zero if it is not known.
func (s *session) progress(job string, count *atomic.Int64, total int64) (stop func()) {
	if !isTerminal(s.stderr) {
		return func() {}
	}
	const width = 60
	base, start, done := count.Load(), time.Now(), make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() {
		for tick := time.Tick(100 * time.Millisecond); ; {
			n := count.Load() - base
			text := fmt.Sprintf("%s: %s", job, human.Bytes(n))
			if total > 0 {
				text = fmt.Sprintf("%s: %d%% of %s", job, min(100*n/total, 99), human.Bytes(total))
			}
			_, _ = fmt.Fprintf(s.stderr, "\r%-*s", width, text+", "+time.Since(start).Truncate(time.Second).String())
			select {
			case <-tick:
			case <-done:
				_, _ = fmt.Fprintf(s.stderr, "\r%*s\r", width, "") // a job outlives its display
				return
			}
		}
	})
	return sync.OnceFunc(func() {
		close(done)
		wg.Wait()
	})
}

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

// traffic is the bytes that have gone to and from files, other than by mappings.
type traffic struct{ read, written atomic.Int64 }

// A meteredFS counts traffic. It also makes no hard links, so that a backup shares
// no block with its store.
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
