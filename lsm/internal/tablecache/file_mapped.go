package tablecache

// Mapped reports whether the file is open and mapped at the moment, so that a read costs
// no system call. It is only a hint, since the handle may be evicted at any time.
func (f *file) Mapped() bool {
	h := f.handle.Load()
	return h != nil && h.mapped != nil
}
