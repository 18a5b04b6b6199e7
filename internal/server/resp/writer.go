package resp

import (
	"slices"
	"strconv"
)

// A Writer appends replies to Bytes.
type Writer struct {
	Bytes []byte
	V3    bool // write RESP3, not RESP2
}

func (w *Writer) number(kind byte, n int64) {
	w.Bytes = append(strconv.AppendInt(append(w.Bytes, kind), n, 10), '\r', '\n')
}

// line writes a reply of one line. It replaces control characters by spaces, since the
// text may quote a client, which could otherwise end the line early and forge a reply.
func (w *Writer) line(kind byte, text string) {
	start := len(w.Bytes)
	w.Bytes = append(append(w.Bytes, kind), text...)
	for i, c := range w.Bytes[start:] {
		if c < ' ' || c == 0x7f {
			w.Bytes[start+i] = ' '
		}
	}
	w.Bytes = append(w.Bytes, '\r', '\n')
}

// Simple writes a simple string, such as a status.
func (w *Writer) Simple(text string) { w.line('+', text) }

// OK writes the status OK.
func (w *Writer) OK() { w.Bytes = append(w.Bytes, "+OK\r\n"...) }

// Error writes an error, whose text starts with a code such as ERR.
func (w *Writer) Error(text string) { w.line('-', text) }

// Int writes an integer.
func (w *Writer) Int(n int64) { w.number(':', n) }

// Bool writes the integer 1 or 0.
func (w *Writer) Bool(b bool) {
	if b {
		w.Int(1)
	} else {
		w.Int(0)
	}
}

// Bulk writes a bulk string, which may hold any bytes.
func (w *Writer) Bulk(b []byte) {
	w.number('$', int64(len(b)))
	w.Bytes = append(append(slices.Grow(w.Bytes, len(b)+2), b...), '\r', '\n')
}

// Strings writes each of its arguments as Bulk does.
func (w *Writer) Strings(all ...string) {
	for _, s := range all {
		w.Bulk([]byte(s))
	}
}

// Text writes lines that are meant for people: a verbatim string in RESP3, and a bulk
// string in RESP2.
func (w *Writer) Text(text string) {
	start := len(w.Bytes)
	if w.V3 {
		w.Strings("txt:" + text)
		w.Bytes[start] = '='
	} else {
		w.Strings(text)
	}
}

// Null writes a missing value.
func (w *Writer) Null() { w.null('$') }

// NullArray writes a missing array.
func (w *Writer) NullArray() { w.null('*') }

func (w *Writer) null(kind byte) {
	if w.V3 {
		w.line('_', "")
	} else {
		w.number(kind, -1)
	}
}

// Array starts an array of n replies.
func (w *Writer) Array(n int) { w.number('*', int64(n)) }

// ArrayAt inserts the header of an array before the n replies that start at offset. It
// is for a caller that learns their number only by writing them.
func (w *Writer) ArrayAt(offset, n int) {
	header := Writer{Bytes: make([]byte, 0, maxLengthBytes)}
	header.Array(n)
	w.Bytes = slices.Insert(w.Bytes, offset, header.Bytes...)
}

// Set starts a set of n replies.
func (w *Writer) Set(n int) {
	if w.V3 {
		w.number('~', int64(n))
	} else {
		w.Array(n)
	}
}

// Map starts a map of n pairs of replies.
func (w *Writer) Map(n int) {
	if w.V3 {
		w.number('%', int64(n))
	} else {
		w.Array(2 * n)
	}
}
