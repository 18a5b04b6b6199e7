//go:build unix

package vfs

import (
	"errors"
	"io/fs"
	"os"
	"runtime/debug"

	"golang.org/x/sys/unix"
)

func rename(oldname, newname string) error { return os.Rename(oldname, newname) }

func syncDir(dir string, open func(string) (*os.File, error)) error {
	d, err := open(dir)
	if err != nil {
		return err
	}
	err = d.Sync()
	if errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		err = nil // Some shared folders and network file systems cannot sync a directory.
	}
	return errors.Join(err, d.Close())
}

// call runs a system call on the descriptor until no signal interrupts it.
func (f diskFile) call(op string, syscall func(fd int) error) error {
	for {
		switch err := syscall(int(f.Fd())); {
		case err == nil:
			return nil
		case !errors.Is(err, unix.EINTR):
			return &fs.PathError{Op: op, Path: f.Name(), Err: err}
		}
	}
}

func (f diskFile) Map(offset int64, length int, writable bool) (Mapping, error) {
	prot := unix.PROT_READ
	if writable {
		prot |= unix.PROT_WRITE
	}
	m := &diskMapping{file: f, offset: offset, populated: newPopulatedSet(length)}
	err := f.call("mmap", func(fd int) (err error) {
		m.data, err = unix.Mmap(fd, offset, length, prot, unix.MAP_SHARED)
		return err
	})
	if err != nil {
		return nil, err
	}
	if writable {
		prefault(m.data)
	}
	return m, nil
}

// A diskMapping is a shared mapping of a range of a file.
type diskMapping struct {
	file      diskFile
	offset    int64  // of data in the file
	data      []byte // nil once closed
	populated populatedSet
}

func (m *diskMapping) ReadAt(p []byte, offset int64) (int, error) {
	offset -= m.offset
	if offset < 0 || offset > int64(len(m.data)-len(p)) {
		return 0, errOutsideMapping
	}
	m.populated.populate(m.data, int(offset), int(offset)+len(p))
	return guardedCopy(p, m.data[offset:])
}

func (m *diskMapping) WriteAt(p []byte, offset int64) (int, error) {
	offset -= m.offset
	if offset < 0 || offset > int64(len(m.data)-len(p)) {
		return 0, errOutsideMapping
	}
	return guardedCopy(m.data[offset:], p)
}

func (m *diskMapping) Close() error {
	data := m.data
	m.data = nil
	return unix.Munmap(data)
}

var errFault = errors.New("varve: fault in a mapped file")

// guardedCopy turns the SIGBUS of a truncated file, a bad sector or a full
// copy-on-write disk into an error.
func guardedCopy(dst, src []byte) (n int, err error) {
	old := debug.SetPanicOnFault(true)
	defer func() {
		debug.SetPanicOnFault(old)
		if err != nil {
			_ = recover()
		}
	}()
	// Only a fault keeps the return statement from replacing this error.
	err = errFault
	return copy(dst, src), nil
}

// errDiskFull is the error of an exhausted quota, which to a store is a full disk.
const errDiskFull = unix.EDQUOT
