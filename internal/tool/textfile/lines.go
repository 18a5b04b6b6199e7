package textfile

import "bytes"

// Lines counts the lines of a text, which may end in LF, CRLF or CR. The zero value is
// at line 1.
type Lines struct {
	ended   int64 // the number of line endings so far
	afterCR bool  // the last byte was CR, so an LF next belongs to the same ending
}

// Add counts the next part of the text.
func (l *Lines) Add(b []byte) {
	if len(b) == 0 {
		return
	}
	ends := bytes.Count(b, []byte("\n"))
	if n := bytes.Count(b, []byte("\r")); n > 0 {
		ends += n - bytes.Count(b, []byte("\r\n"))
	}
	if l.afterCR && b[0] == '\n' {
		ends--
	}
	l.ended += int64(ends)
	l.afterCR = b[len(b)-1] == '\r'
}

// Current returns the number of the line that the next character is on.
func (l *Lines) Current() int64 { return l.ended + 1 }
