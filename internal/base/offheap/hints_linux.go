package offheap

import (
	"bytes"
	"io/fs"

	"golang.org/x/sys/unix"
)

// sparse keeps b on small pages. Where huge pages are set to "always", the first
// byte that a small store touched would otherwise cost it 2 MiB.
func sparse(b []byte) { _ = unix.Madvise(b, unix.MADV_NOHUGEPAGE) }

// Dense says that b, a part of a region that starts on a page boundary, will be
// used throughout. Huge pages then spare most page faults and TLB misses.
func Dense(b []byte) { _ = unix.Madvise(b, unix.MADV_HUGEPAGE) }

// Collapse is Dense for memory that has been touched already.
func Collapse(b []byte) {
	Dense(b)
	if len(b) >= HugePageBytes && hugePagesAllowed(systemFiles) {
		_ = unix.Madvise(b, unix.MADV_COLLAPSE)
	}
}

// Populate takes the page faults of b, which starts on a page boundary, without changing
// what it holds. Kernels before 5.14 refuse, and the pages then fault when they are used.
func Populate(b []byte) { _ = unix.Madvise(b, unix.MADV_POPULATE_WRITE) }

// hugePagesAllowed reports whether the administrator allows transparent huge
// pages. MADV_COLLAPSE makes them whatever the setting, so we have to ask.
func hugePagesAllowed(root fs.FS) bool {
	const dir = "sys/kernel/mm/transparent_hugepage/"
	setting, err := fs.ReadFile(root, dir+"hugepages-2048kB/enabled")
	if err != nil || bytes.Contains(setting, []byte("[inherit]")) {
		setting, err = fs.ReadFile(root, dir+"enabled")
	}
	return err == nil && !bytes.Contains(setting, []byte("[never]"))
}
