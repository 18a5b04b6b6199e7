// Package resp reads Redis commands and writes their replies, in versions 2 and 3
// of the protocol.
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
	Guest        bool // errors say that the limits are for want of a password
}

// A ProtocolError means that the rest of the stream cannot be understood.
type ProtocolError string

func (e ProtocolError) Error() string { return "ERR Protocol error: " + string(e) }

const (
	minBufferBytes  = 4 << 10
	idleBufferBytes = 64 << 10
	maxLengthBytes  = 32 // of a line such as *3 or $5
)

// A Reader splits a stream into commands. It takes memory only for bytes that have
// arrived, and looks at each once, however they are cut up.
//
// Reading and parsing are apart, so that the caller can tell where a pipeline ends.
type Reader struct {
	Limits Limits

	buf        []byte
	start, end int  // what has been read, and not yet returned
	filled     bool // the last read took all the room

	// Of the command at start, with offsets from there:
	parsed  int
	missing int // arguments; zero until its first line is whole
	spans   []span

	args [][]byte // of all the commands since Fill
}

type span struct{ start, end int32 }

// Fill reads once from src. The commands that Next has returned are then void.
func (r *Reader) Fill(src io.Reader) error {
	held := r.buf[r.start:r.end]
	size := max(len(r.buf), minBufferBytes)
	switch {
	case len(held) == size || r.filled && size < idleBufferBytes:
		size += min(size, 256<<20)
	case size > idleBufferBytes && len(held) < idleBufferBytes/2:
		size, r.args = idleBufferBytes, nil
		r.spans = append([]span(nil), r.spans...)
	}
	if size != len(r.buf) {
		r.buf, r.args = make([]byte, size), nil
		copy(r.buf, held)
	} else if r.start > 0 {
		copy(r.buf, held)
	}
	r.start, r.end, r.args = 0, len(held), r.args[:0]
	n, err := src.Read(r.buf[r.end:])
	if r.end += n; n > 0 {
		r.filled, err = r.end == len(r.buf), nil
	}
	return err
}

// Next returns the next command that has been read whole, or nil. Its error is a
// ProtocolError.
func (r *Reader) Next() (args [][]byte, err error) {
	for len(args) == 0 && r.start < r.end { // Redis passes over empty commands
		b, first := r.buf[r.start:r.end], len(r.args)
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
		r.start, r.parsed, r.spans = r.start+r.parsed, 0, r.spans[:0]
	}
	if len(args) == 0 {
		return nil, nil
	}
	return args, nil
}

func (r *Reader) parseArray(b []byte) (whole bool, err error) {
	if r.parsed == 0 {
		count, size, ok := parseLength(b)
		if !ok || count > int64(r.Limits.Args) {
			return false, r.errLength("multibulk", ok)
		}
		if r.parsed, r.missing = size, int(max(count, 0)); size == 0 {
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
	// Redis does not look, but a wrong length would have the rest of a value run
	// as commands.
	if b[end] != '\r' || b[end+1] != '\n' {
		return false, ProtocolError("a bulk string is longer than its length")
	}
	r.spans, r.parsed = append(r.spans, span{int32(start), int32(end)}), end+2
	return true, nil
}

func (r *Reader) errLength(of string, overLimit bool) error {
	if overLimit && r.Limits.Guest {
		return ProtocolError("unauthenticated " + of + " length")
	}
	return ProtocolError("invalid " + of + " length")
}

// parseLength reads a type's letter, a number and CRLF. The size is zero if they
// have not all arrived.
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

// ParseInt takes only what Redis takes for an integer: no plus, space or leading zero.
func ParseInt(b []byte) (int64, bool) {
	digits, negative := bytes.CutPrefix(b, []byte("-"))
	if len(digits) == 0 || len(digits) > 19 || digits[0] == '0' && len(b) > 1 {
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
