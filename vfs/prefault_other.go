//go:build unix && !linux

package vfs

func prefault([]byte) {}
