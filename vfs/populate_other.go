//go:build unix && !linux

package vfs

// A populatedSet does nothing here: only Linux takes page faults in a system call.
type populatedSet struct{}

func newPopulatedSet(int) populatedSet { return populatedSet{} }

func (populatedSet) populate([]byte, int, int) {}
