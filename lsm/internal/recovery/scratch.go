package recovery

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"

	"github.com/varve/varve/vfs"
)

// extentBytes is the unit in which scratch files take space.
const extentBytes = 64 << 10

// A Scratch is an overlay on the file system of a read-only store. Files that are created
// through it never reach that file system, though they can be opened as if they had.
//
// They are all kept in one file of the system's temporary directory, which is made
// on first use and unlinked at once. They thus cost one descriptor, and a crash
// leaves nothing behind. That file is encrypted under a key that is never stored,
// since the store's own FS may keep its data off the disk or encrypt it.
//
// A file must be written once, from its start to its end, as tables are: two
// contents at one offset would share a key stream. mu guards the fields below it,
// and the extents and size of each file. It is not held while data is read or written.
type Scratch struct {
	vfs.FS

	mu       sync.Mutex
	temp     *os.File // nil until the first Create
	unlinked bool     // false on Windows, which cannot unlink an open file
	key      cipher.Block
	files    map[string]*scratchFile
	created  uint64  // how many files there have been, which gives each its nonce
	end      int64   // of the extents in temp
	free     []int64 // extents of removed files
}

// Create makes a scratch file.
func (s *Scratch) Create(name string) (vfs.File, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.temp == nil {
		if err := s.createTemp(); err != nil {
			return nil, err
		}
	}
	if s.files[name] != nil {
		return nil, &fs.PathError{Op: "create", Path: name, Err: fs.ErrExist}
	}
	s.created++
	f := &scratchFile{scratch: s, nonce: s.created}
	s.files[name] = f
	return f, nil
}

// createTemp makes the temporary file and its key. It needs s.mu.
func (s *Scratch) createTemp() (err error) {
	var secret [32]byte
	_, _ = rand.Read(secret[:]) // It never fails.
	if s.key, err = aes.NewCipher(secret[:]); err != nil {
		return err
	}
	if s.temp, err = os.CreateTemp("", "varve-replay-"); err != nil {
		return err
	}
	s.unlinked = os.Remove(s.temp.Name()) == nil
	s.files = map[string]*scratchFile{}
	return nil
}

func (s *Scratch) find(name string) *scratchFile {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.files[name]
}

// Open opens a scratch file, or else one of the store's.
func (s *Scratch) Open(name string) (vfs.File, error) {
	if f := s.find(name); f != nil {
		return f, nil
	}
	return s.FS.Open(name)
}

// Link fails for a scratch file, so that a checkpoint copies it.
func (s *Scratch) Link(oldname, newname string) error {
	if s.find(oldname) != nil {
		return errors.ErrUnsupported
	}
	return s.FS.Link(oldname, newname)
}

// Remove removes a scratch file, which nothing may be reading. It never touches the store.
func (s *Scratch) Remove(name string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.files[name]
	if f == nil {
		return &fs.PathError{Op: "remove", Path: name, Err: fs.ErrNotExist}
	}
	delete(s.files, name)
	s.free = append(s.free, f.extents...)
	f.extents, f.size = nil, 0
	return nil
}

// Close gives back the space of all the scratch files. s may be nil.
func (s *Scratch) Close() {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.temp == nil {
		return
	}
	_ = s.temp.Close() // Nothing in it is wanted.
	if !s.unlinked {
		_ = os.Remove(s.temp.Name())
	}
}

// A scratchFile is a file of a Scratch, and also every handle of that file.
type scratchFile struct {
	scratch *Scratch
	nonce   uint64
	extents []int64 // the offset in temp of each extentBytes of the file
	size    int64
}

// locate returns where an offset of f lies in temp, and how many of the file's bytes
// follow it in the same extent. That is zero for an offset outside the file.
func (f *scratchFile) locate(offset int64) (at int64, n int) {
	f.scratch.mu.Lock()
	defer f.scratch.mu.Unlock()
	if offset < 0 || offset >= f.size {
		return 0, 0
	}
	within := offset % extentBytes
	return f.extents[offset/extentBytes] + within, int(min(extentBytes-within, f.size-offset))
}

// grow extends f to the given size.
func (f *scratchFile) grow(size int64) {
	s := f.scratch
	s.mu.Lock()
	defer s.mu.Unlock()
	for int64(len(f.extents))*extentBytes < size {
		if last := len(s.free) - 1; last >= 0 {
			f.extents = append(f.extents, s.free[last])
			s.free = s.free[:last]
		} else {
			f.extents = append(f.extents, s.end)
			s.end += extentBytes
		}
	}
	f.size = max(f.size, size)
}

// keyStream returns the AES-CTR stream of f from an offset on.
func (f *scratchFile) keyStream(offset int64) cipher.Stream {
	var counter, skipped [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[:8], f.nonce)
	binary.BigEndian.PutUint64(counter[8:], uint64(offset/aes.BlockSize))
	stream := cipher.NewCTR(f.scratch.key, counter[:])
	stream.XORKeyStream(skipped[:], skipped[:offset%aes.BlockSize])
	return stream
}

func (f *scratchFile) ReadAt(p []byte, offset int64) (done int, err error) {
	stream := f.keyStream(offset)
	for done < len(p) {
		at, n := f.locate(offset + int64(done))
		if n == 0 {
			return done, io.EOF
		}
		piece := p[done:min(done+n, len(p))]
		if _, err := f.scratch.temp.ReadAt(piece, at); err != nil {
			return done, err
		}
		stream.XORKeyStream(piece, piece)
		done += len(piece)
	}
	return done, nil
}

// extentBuffers hold the encrypted copy of what is written, since WriteAt may not change
// the caller's bytes.
var extentBuffers = sync.Pool{New: func() any { return new([extentBytes]byte) }}

func (f *scratchFile) WriteAt(p []byte, offset int64) (done int, err error) {
	buffer := extentBuffers.Get().(*[extentBytes]byte)
	defer extentBuffers.Put(buffer)
	f.grow(offset + int64(len(p)))
	stream := f.keyStream(offset)
	for done < len(p) {
		at, n := f.locate(offset + int64(done))
		if n == 0 {
			return done, fs.ErrInvalid
		}
		piece := buffer[:min(n, len(p)-done)]
		stream.XORKeyStream(piece, p[done:][:len(piece)])
		if _, err := f.scratch.temp.WriteAt(piece, at); err != nil {
			return done, err
		}
		done += len(piece)
	}
	return done, nil
}

func (f *scratchFile) Size() (int64, error) {
	f.scratch.mu.Lock()
	defer f.scratch.mu.Unlock()
	return f.size, nil
}

func (*scratchFile) Sync() error                               { return nil } // It need not outlive the process.
func (*scratchFile) Close() error                              { return nil }
func (*scratchFile) Allocate(_, _ int64) error                 { return errors.ErrUnsupported }
func (*scratchFile) Map(int64, int, bool) (vfs.Mapping, error) { return nil, errors.ErrUnsupported }
