package server

import (
	"errors"
	"io"
	"net"
	"syscall"
)

// A directSocket is a socket that can also be written without blocking. Its callbacks
// are made once, so that a read or a write allocates nothing.
type directSocket struct {
	net.Conn
	raw     syscall.RawConn // nil if the system offers no such calls
	in, out rawCall
}

// A rawCall is the callback of a syscall.RawConn, with its argument and its results.
type rawCall struct {
	call func(fd uintptr) (done bool)
	data []byte
	n    int
	err  error
}

func newDirectSocket(socket net.Conn) *directSocket {
	d := &directSocket{Conn: socket}
	if s, ok := socket.(syscall.Conn); ok && hasRawCalls {
		d.raw, _ = s.SyscallConn() // Without raw, the socket's own methods are used.
	}
	d.in.call = func(fd uintptr) bool {
		d.in.n, d.in.err = receiveNow(fd, d.in.data)
		return !errors.Is(d.in.err, syscall.EAGAIN)
	}
	d.out.call = func(fd uintptr) bool {
		d.out.n, _ = sendNow(fd, d.out.data) // The blocking write that follows meets the error again.
		return true
	}
	return d
}

func (d *directSocket) Read(p []byte) (int, error) {
	if d.raw == nil || len(p) == 0 {
		return d.Conn.Read(p)
	}
	d.in.data = p
	err := d.raw.Read(d.in.call)
	d.in.data = nil
	switch {
	case err != nil:
		return 0, err
	case d.in.err != nil:
		return 0, d.in.err
	case d.in.n == 0:
		return 0, io.EOF
	}
	return d.in.n, nil
}

// tryWrite writes as much of p as the socket takes without blocking, which may be
// nothing.
func (d *directSocket) tryWrite(p []byte) (n int, err error) {
	if d.raw != nil {
		d.out.data = p
		d.out.n = 0
		err = d.raw.Write(d.out.call)
		d.out.data = nil
	}
	return max(d.out.n, 0), err
}
