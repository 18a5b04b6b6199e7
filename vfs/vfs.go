// Package vfs is the file system under a store: the disk, or memory.
//
// To count, limit or fail a store's file operations, embed an FS in a type of
// your own and pass that as lsm.Options.FS. It sees every call, with paths under
// the directory as it was given to lsm.Open. If it wraps Disk, and that path stops
// leading to the store because the directory was moved or the process changed its
// working directory, it sees paths under the directory's present, absolute path.
package vfs

import (
	"errors"
	"io"
)

// ErrLocked means that a directory's lock is held.
var ErrLocked = errors.New("varve: store is in use; close it elsewhere first")

// An FS holds files in directories, for any number of goroutines. Its errors
// wrap fs.ErrNotExist and fs.ErrExist where package os would.
//
// A change to a directory is durable only after SyncDir. The engine never
// removes or renames a file that it has open.
type FS interface {
	// Create makes a file to write and read. It fails if name exists.
	Create(name string) (File, error)
	// Open opens a file to read, and to Sync.
	Open(name string) (File, error)
	// Remove removes a file or an empty directory.
	Remove(name string) error
	// Rename atomically replaces the file newname. A store renames no directory.
	Rename(oldname, newname string) error
	// Link gives a file a second name, as a hard link. An FS need not support it:
	// callers cope with any error.
	Link(oldname, newname string) error
	// MkdirAll makes dir and any missing parents. It is no error if dir exists.
	MkdirAll(dir string) error
	// List returns the names in dir, sorted.
	List(dir string) ([]string, error)
	// SyncDir makes the creations, removals and renames in dir durable.
	SyncDir(dir string) error
	// Lock locks dir until the result is closed or the process ends, or fails
	// at once with ErrLocked. A shared lock changes nothing on disk.
	Lock(dir string, shared bool) (io.Closer, error)
	// FreeBytes returns how much more can be written under dir.
	FreeBytes(dir string) (int64, error)
}

// A File is an open file. Its methods, but for Close, may run concurrently.
//
// If it also has the method StartWriteback(offset, length int64), as the disk's do on
// Linux, the engine calls that as it writes a table, which shortens later syncs.
// Embedding a File hides that method, so a wrapper should pass it on.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	// Sync makes the contents and size durable, mapped writes included. If it
	// fails, what was not yet durable may be gone, whatever a retry says.
	Sync() error
	// Allocate reserves space for a range of the file, which grows with zeros to
	// include it. It may return errors.ErrUnsupported.
	Allocate(offset, length int64) error
	// Map maps a range of the file into memory, starting at a multiple of MapAlignment.
	// A File need not support it: after any error the caller uses the file itself.
	Map(offset int64, length int, writable bool) (Mapping, error)
}

// MapAlignment is a multiple of the page size of every platform.
const MapAlignment = 64 << 10

// A Mapping reads and writes a range of a file without system calls. Offsets are those
// of the file. Bytes are copied in and out, so that a fault is an error and no slice
// outlives Close. After an error, the caller repeats the access on the file to learn
// the cause. What was written survives the death of the process.
//
// If it also has the method DropCache(), as the disk's do on Linux, the engine calls
// that to drop a synced part of the write-ahead log from the page cache.
type Mapping interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
}

// maxFreeBytes is the most that FreeBytes reports. It is far from overflowing an int64.
const maxFreeBytes = 1 << 62

var errOutsideMapping = errors.New("varve: access outside a mapping")
