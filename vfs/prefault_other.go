//go:build unix && !linux

package vfs

// prefault does nothing here: only Linux takes page faults in a system call.
func prefault([]byte) {}
