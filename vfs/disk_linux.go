package vfs

import "golang.org/x/sys/unix"

// Sync uses fdatasync, which leaves out metadata that reading does not need, such as
// times.
func (f diskFile) Sync() error { return f.call("fdatasync", unix.Fdatasync) }

func (f diskFile) Allocate(offset, length int64) error {
	return f.call("fallocate", func(fd int) error { return unix.Fallocate(fd, 0, offset, length) })
}

// prefault takes a mapping's page faults in one call. Kernels before 5.14
// refuse, and the pages then fault one by one.
func prefault(data []byte) {
	const hugeBytes = 2 << 20
	if len(data)%hugeBytes == 0 {
		// If the file system has huge pages, one fault does the work of 512.
		_ = unix.Madvise(data, unix.MADV_HUGEPAGE)
	} else {
		// Read-ahead would cache what follows in large units, which a sync writes whole.
		_ = unix.Madvise(data, unix.MADV_RANDOM)
	}
	_ = unix.Madvise(data, unix.MADV_POPULATE_WRITE)
}

// StartWriteback asks the kernel to start writing a range of the file. It promises
// nothing, and an error in the writing is still reported by Sync.
func (f diskFile) StartWriteback(offset, length int64) {
	_ = unix.SyncFileRange(int(f.Fd()), offset, length, unix.SYNC_FILE_RANGE_WRITE)
}

// DropCache asks the kernel to drop the mapped range from the page cache. It promises
// nothing: the kernel keeps pages that are dirty, or that a mapping has touched.
func (m *diskMapping) DropCache() {
	_ = unix.Fadvise(int(m.file.Fd()), m.offset, int64(len(m.data)), unix.FADV_DONTNEED)
}
