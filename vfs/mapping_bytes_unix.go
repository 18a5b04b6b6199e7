//go:build unix

package vfs

// Bytes returns the mapped memory, until Close. Package lsm looks for this method, to
// prefetch what it is about to read.
func (m *diskMapping) Bytes() []byte { return m.data }
