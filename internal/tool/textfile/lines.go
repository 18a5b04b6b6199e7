package textfile

import "bytes"

// Lines counts the lines of a text, which end in LF, CRLF or CR. The zero Lines
// are at the first.
type Lines struct {
	ended   int64
	afterCR bool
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
	l.ended, l.afterCR = l.ended+int64(ends), b[len(b)-1] == '\r'
}

// Current returns the number of the line that the next letter is on.
func (l *Lines) Current() int64 { return l.ended + 1 }
