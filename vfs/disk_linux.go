package vfs

import "golang.org/x/sys/unix"

func (f diskFile) Sync() error { return f.call("fdatasync", unix.Fdatasync) }

func (f diskFile) Allocate(offset, length int64) error {
	return f.call("fallocate", func(fd int) error { return unix.Fallocate(fd, 0, offset, length) })
}

// prefault takes a mapping's page faults in one call. Kernels before 5.14
// refuse, and the pages then fault one by one.
func prefault(data []byte) {
	const hugeBytes = 2 << 20
	if len(data)%hugeBytes == 0 { // one fault in place of 512, if the file system can
		_ = unix.Madvise(data, unix.MADV_HUGEPAGE)
	} else { // read-ahead would cache what follows in large units, which a sync writes whole
		_ = unix.Madvise(data, unix.MADV_RANDOM)
	}
	_ = unix.Madvise(data, unix.MADV_POPULATE_WRITE)
}

// StartWriteback asks the kernel to start writing a stretch of the file. It
// promises nothing, and an error in the writing is still reported by Sync.
func (f diskFile) StartWriteback(offset, length int64) {
	_ = unix.SyncFileRange(int(f.Fd()), offset, length, unix.SYNC_FILE_RANGE_WRITE)
}

// DropCache asks the kernel to forget the pages of the mapped stretch that are
// clean, and that no mapping has touched. It promises nothing.
func (m *diskMapping) DropCache() {
	_ = unix.Fadvise(int(m.file.Fd()), m.offset, int64(len(m.data)), unix.FADV_DONTNEED)
}
