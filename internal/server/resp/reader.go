// Package resp reads Redis commands and writes their replies, in RESP2 and RESP3, the
// two versions of the Redis protocol.
package resp

import (
	"bytes"
	"fmt"
	"io"
	"math"
)

// Limits bound what a client can make a Reader hold.
type Limits struct {
	Args         int // in a command
	ArgBytes     int
	CommandBytes int
	InlineBytes  int
	Guest        bool // errors say that the client is unauthenticated
}

// A ProtocolError means that the rest of the stream cannot be understood.
type ProtocolError string

func (e ProtocolError) Error() string { return "ERR Protocol error: " + string(e) }

const (
	minBufferBytes  = 4 << 10
	idleBufferBytes = 64 << 10
	maxGrowthBytes  = 256 << 20 // the buffer doubles, but by no more than this
	maxLengthBytes  = 32        // of a line such as *3 or $5
)

// A Reader splits a stream into commands. It takes memory only for bytes that have
// arrived, whatever lengths they announce, and it parses each byte once, however the
// stream is cut up.
//
// Fill reads and Next parses. They are separate so that the caller can tell where a
// pipeline ends, and answer it before blocking on the next read.
type Reader struct {
	Limits Limits

	buf        []byte
	start, end int  // what has been read, and not yet returned
	filled     bool // the last read took all the room

	// These are the progress through the command at start. Offsets count from there.
	parsed  int
	missing int // arguments still to come; zero until the first line is whole
	spans   []span

	args [][]byte // of all the commands since Fill
}

// A span is the position of an argument. It holds offsets, since Fill may move the
// buffer.
type span struct{ start, end int32 }

// Fill reads once from src. The commands that Next has returned are no longer valid.
func (r *Reader) Fill(src io.Reader) error {
	held := r.buf[r.start:r.end]
	size := max(len(r.buf), minBufferBytes)
	switch {
	case len(held) == size || r.filled && size < idleBufferBytes:
		// One command fills the buffer, or the client sends more than it takes in a read.
		size += min(size, maxGrowthBytes)
	case size > idleBufferBytes && len(held) < idleBufferBytes/2:
		// The large command is done with, so its memory is given back.
		size = idleBufferBytes
		r.args = nil
		r.spans = append([]span(nil), r.spans...)
	}
	if size != len(r.buf) {
		r.buf = make([]byte, size)
		r.args = nil
		copy(r.buf, held)
	} else if r.start > 0 {
		copy(r.buf, held)
	}
	r.start = 0
	r.end = len(held)
	r.args = r.args[:0]
	n, err := src.Read(r.buf[r.end:])
	r.end += n
	if n > 0 {
		r.filled = r.end == len(r.buf)
		err = nil
	}
	return err
}

// Next returns the next command that has been read whole, or nil. Its error is a
// ProtocolError.
func (r *Reader) Next() (args [][]byte, err error) {
	for len(args) == 0 && r.start < r.end { // Redis skips empty commands.
		b := r.buf[r.start:r.end]
		first := len(r.args)
		var whole bool
		if b[0] == '*' {
			whole, err = r.parseArray(b)
		} else {
			whole, err = r.parseInline(b)
		}
		if !whole || err != nil {
			return nil, err
		}
		args = r.args[first:len(r.args):len(r.args)]
		r.start += r.parsed
		r.parsed = 0
		r.spans = r.spans[:0]
	}
	if len(args) == 0 {
		return nil, nil
	}
	return args, nil
}

// parseArray continues to parse a command that is an array of bulk strings.
func (r *Reader) parseArray(b []byte) (whole bool, err error) {
	if r.parsed == 0 {
		count, size, ok := parseLength(b)
		if !ok || count > int64(r.Limits.Args) {
			return false, r.errLength("multibulk", ok)
		}
		r.parsed = size
		r.missing = int(max(count, 0))
		if size == 0 {
			return false, nil
		}
	}
	for ; r.missing > 0; r.missing-- {
		if whole, err := r.parseBulk(b); !whole {
			return false, err
		}
	}
	for _, s := range r.spans {
		r.args = append(r.args, b[s.start:s.end:s.end])
	}
	return true, nil
}

// parseBulk parses the next argument, if all of it has arrived.
func (r *Reader) parseBulk(b []byte) (whole bool, err error) {
	rest := b[r.parsed:]
	if len(rest) == 0 {
		return false, nil
	}
	if rest[0] != '$' {
		return false, ProtocolError(fmt.Sprintf("expected '$', got '%s'", rest[:1]))
	}
	length, size, ok := parseLength(rest)
	switch {
	case !ok || length < 0 || length > int64(r.Limits.ArgBytes):
		return false, r.errLength("bulk", ok && length > 0)
	case int64(r.parsed)+length > int64(r.Limits.CommandBytes):
		return false, ProtocolError(fmt.Sprintf("too big command; the limit is %d bytes", r.Limits.CommandBytes))
	case size == 0 || len(rest) < size+int(length)+2:
		return false, nil
	}
	start := r.parsed + size
	end := start + int(length)
	// Redis does not check the terminator. Without the check, a wrong length would make
	// the rest of a value run as commands.
	if b[end] != '\r' || b[end+1] != '\n' {
		return false, ProtocolError("a bulk string is longer than its length")
	}
	r.spans = append(r.spans, span{int32(start), int32(end)})
	r.parsed = end + 2
	return true, nil
}

func (r *Reader) errLength(of string, overLimit bool) error {
	if overLimit && r.Limits.Guest {
		return ProtocolError("unauthenticated " + of + " length")
	}
	return ProtocolError("invalid " + of + " length")
}

// parseLength parses a line such as *3 or $5, and returns its number and its size with
// the CRLF. The size is zero if the line has not all arrived.
func parseLength(b []byte) (n int64, size int, ok bool) {
	end := 1
	for end < len(b) && end < maxLengthBytes && b[end] != '\r' {
		end++
	}
	if end+1 >= len(b) || end == maxLengthBytes {
		return 0, 0, end < maxLengthBytes
	}
	n, ok = ParseInt(b[1:end])
	return n, end + 2, ok && b[end+1] == '\n'
}

// ParseInt accepts only what Redis accepts as an integer: no plus sign, space or leading
// zero.
func ParseInt(b []byte) (int64, bool) {
	const maxDigits = 19 // So many cannot overflow a uint64.
	digits, negative := bytes.CutPrefix(b, []byte("-"))
	if len(digits) == 0 || len(digits) > maxDigits || digits[0] == '0' && len(b) > 1 {
		return 0, false
	}
	var n uint64
	for _, c := range digits {
		if c-'0' > 9 {
			return 0, false
		}
		n = 10*n + uint64(c-'0')
	}
	if negative {
		return int64(-n), n <= 1<<63
	}
	return int64(n), n <= math.MaxInt64
}

// IsKeyword reports whether arg is the keyword, in any mixture of upper and lower case.
func IsKeyword(arg []byte, keyword string) bool {
	return len(arg) == len(keyword) && bytes.EqualFold(arg, []byte(keyword))
}
