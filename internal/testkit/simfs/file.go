package simfs

import (
	"cmp"
	"errors"
	"io"
	"io/fs"
	"slices"
	"syscall"

	"github.com/varve/varve/vfs"
)

// A node is a file or a directory.
type node struct {
	dir      bool
	data     []byte  // as the process sees it
	shared   bool    // an image or a caller also holds data, so it is copied before a write
	durable  []byte  // never changed in place
	unsynced []write // in order
	open     int     // handles
	links    int     // further names that Link has made
}

type write struct {
	offset int
	data   []byte
}

// resized cuts b to size, or extends it with zeros. It may reuse b's memory.
func resized(b []byte, size int) []byte {
	return append(b[:min(len(b), size)], make([]byte, max(size-len(b), 0))...)
}

func (n *node) write(p []byte, offset int) {
	if n.shared {
		n.data = slices.Clone(n.data)
		n.shared = false
	}
	n.data = resized(n.data, max(len(n.data), offset+len(p)))
	copy(n.data[offset:], p)
	n.unsynced = append(n.unsynced, write{offset, slices.Clone(p)})
}

// sync applies the unsynced writes to the durable contents. It does not just copy data,
// which may also have writes that a failed sync has dropped.
func (n *node) sync() {
	if len(n.unsynced) > 0 {
		n.durable = resized(slices.Clone(n.durable), len(n.data))
		for _, w := range n.unsynced {
			copy(n.durable[w.offset:], w.data)
		}
		n.unsynced = nil
	}
}

// A handle is an open file or a mapping of one.
type handle struct {
	fs         *FS
	name       string
	node       *node
	writable   bool
	mapped     bool
	start, end int64 // of a mapping
	closed     bool
}

func (f *FS) newHandle(name string, n *node, writable bool) *handle {
	n.open++
	f.handles++
	return &handle{fs: f, name: name, node: n, writable: writable}
}

// do is FS.do for a call on a handle. Through a mapping, the kind has "map" in front.
func (h *handle) do(kind string, body func(fault error) error) error {
	if h.mapped && kind != "close" {
		kind = "map" + kind
	}
	return h.fs.do(kind, h.name, func(fault error) error {
		if h.closed {
			if h.mapped {
				h.fs.misuse = append(h.fs.misuse, h.name+" was used after it was unmapped")
			}
			return fs.ErrClosed
		}
		return body(fault)
	})
}

// outsideMapping reports whether h is a mapping, and an access would fault because it
// leaves the mapping or passes the end of the file.
func (h *handle) outsideMapping(offset int64, n int) bool {
	return h.mapped && (offset < h.start || offset+int64(n) > min(h.end, int64(len(h.node.data))))
}

func (h *handle) ReadAt(p []byte, offset int64) (n int, err error) {
	err = h.do("read", func(fault error) error {
		if fault != nil || h.outsideMapping(offset, len(p)) {
			return cmp.Or(fault, error(syscall.EFAULT))
		}
		n = copy(p, h.node.data[min(offset, int64(len(h.node.data))):])
		if n < len(p) {
			return io.EOF
		}
		return nil
	})
	return n, err
}

func (h *handle) WriteAt(p []byte, offset int64) (n int, err error) {
	err = h.do("write", func(fault error) error {
		switch {
		case !h.writable || h.outsideMapping(offset, len(p)):
			return syscall.EFAULT
		case errors.Is(fault, io.ErrShortWrite):
			p = p[:len(p)/2]
		case fault != nil:
			return fault
		}
		if room := max(h.room(offset+int64(len(p)))-offset, 0); room < int64(len(p)) {
			// A full disk takes the part that fits.
			p = p[:room]
			fault = syscall.ENOSPC
		}
		n = len(p)
		if n > 0 {
			h.node.write(p, int(offset))
		}
		return fault
	})
	return n, err
}

// room returns size or, if the disk would be full before the file grew to that, the
// size that it can reach.
func (h *handle) room(size int64) int64 {
	if size <= int64(len(h.node.data)) {
		return size
	}
	return min(size, int64(len(h.node.data))+max(h.fs.capacity-h.fs.used(), 0))
}

func (h *handle) Allocate(offset, length int64) error {
	return h.do("allocate", func(fault error) error {
		if !h.writable {
			return syscall.EBADF
		}
		if fault != nil || h.room(offset+length) < offset+length {
			return cmp.Or(fault, error(syscall.ENOSPC))
		}
		h.node.write(nil, int(offset+length))
		return nil
	})
}

// Sync drops the unsynced writes if it fails. As on Linux they can still be
// read, and a second try succeeds, but they never reach the disk.
func (h *handle) Sync() error {
	return h.do("sync", func(fault error) error {
		if fault != nil {
			h.node.unsynced = nil
		}
		h.node.sync()
		return fault
	})
}

func (h *handle) Size() (size int64, err error) {
	err = h.do("size", func(fault error) error {
		size = int64(len(h.node.data))
		return fault
	})
	return size, err
}

func (h *handle) Map(offset int64, length int, writable bool) (m vfs.Mapping, err error) {
	err = h.do("map", func(fault error) error {
		if fault != nil || offset%vfs.MapAlignment != 0 {
			return cmp.Or(fault, error(syscall.EINVAL))
		}
		mapping := h.fs.newHandle(h.name, h.node, writable && h.writable)
		mapping.mapped = true
		mapping.start, mapping.end = offset, offset+int64(length)
		m = mapping
		return nil
	})
	return m, err
}

// Close closes even when it fails, as close(2) does.
func (h *handle) Close() error {
	return h.do("close", func(fault error) error {
		h.closed = true
		h.node.open--
		h.fs.handles--
		return fault
	})
}
