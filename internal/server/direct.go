package server

import (
	"errors"
	"io"
	"net"
	"syscall"
)

// A direct is a socket that can also be written without waiting. Its closures are
// made once, so that a call allocates nothing.
type direct struct {
	net.Conn
	raw     syscall.RawConn // nil if the system offers no such calls
	in, out transit
}

// A transit is one call on a descriptor.
type transit struct {
	call func(fd uintptr) (done bool)
	data []byte
	n    int
	err  error
}

func newDirect(socket net.Conn) *direct {
	d := &direct{Conn: socket}
	if s, ok := socket.(syscall.Conn); ok && directSockets {
		d.raw, _ = s.SyscallConn() // it works without
	}
	d.in.call = func(fd uintptr) bool {
		d.in.n, d.in.err = receiveNow(fd, d.in.data)
		return !errors.Is(d.in.err, syscall.EAGAIN)
	}
	d.out.call = func(fd uintptr) bool {
		d.out.n, _ = sendNow(fd, d.out.data) // the write that waits will meet the error again
		return true
	}
	return d
}

func (d *direct) Read(p []byte) (int, error) {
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

// offer returns how much of p the socket took at once.
func (d *direct) offer(p []byte) (n int, err error) {
	if d.raw != nil {
		d.out.data = p
		d.out.n = 0
		err = d.raw.Write(d.out.call)
		d.out.data = nil
	}
	return max(d.out.n, 0), err
}
