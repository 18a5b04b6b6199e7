package transfer

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"strings"

	"github.com/varve/varve/internal/tool/textfile"
)

// A valueScanner finds the objects of JSON Lines or of a JSON array. Unlike
// json.Decoder, it knows the line of each and limits its size. It leaves checking the
// grammar to encoding/json.
type valueScanner struct {
	in    *bufio.Reader
	lines textfile.Lines
	// last is the latest token of the top-level array: '[', ',' or, after an object, '}'.
	// It is zero outside an array.
	last byte

	line int64  // the line on which raw starts
	raw  []byte // the current object, not yet validated
}

// scan reads an object into s.raw, or returns io.EOF.
func (s *valueScanner) scan() error {
	for {
		r, _, err := s.in.ReadRune()
		s.line = s.lines.Current()
		switch {
		case errors.Is(err, io.EOF) && s.last != 0:
			return textfile.Errorf(s.line, "the array is never closed; was the file cut short?")
		case err != nil:
			return err
		case isPadding(r):
			// Only CR and LF matter to the count, so all padding above ASCII's space counts as
			// a space.
			s.lines.Add([]byte{byte(min(r, ' '))})
		case r == '[' && s.last == 0, r == ',' && s.last == '}':
			s.last = byte(r)
		case r == ']' && s.last != 0:
			s.last = 0
		case r == '{' && s.last != '}':
			if s.last != 0 {
				s.last = '}'
			}
			return s.scanObject()
		case s.last == '}':
			return textfile.Errorf(s.line, "found %q where a comma or ] should be", r)
		default:
			return textfile.Errorf(s.line, "found %q where an object should start; each row must be a JSON object", r)
		}
	}
}

// scanObject reads the rest of an object, after its opening brace, into s.raw.
func (s *valueScanner) scanObject() error {
	s.raw = append(s.raw[:0], '{')
	n := nesting{depth: 1, last: '{'}
	for n.depth > 0 {
		if _, err := s.in.Peek(1); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		b, _ := s.in.Peek(s.in.Buffered())
		b = b[:n.advance(b)]
		s.raw = append(s.raw, b...)
		if len(s.raw) > maxRowBytes {
			return textfile.Errorf(s.line, "the object is over the limit of 512 MiB")
		}
		_, _ = s.in.Discard(len(b)) // Discarding peeked bytes cannot fail.
	}
	s.lines.Add(s.raw)
	return nil
}

// nesting follows the brackets and strings of JSON.
type nesting struct {
	depth            int
	inString, escape bool
	last             byte // the latest byte that was not white space
}

// advance consumes b until the depth reaches zero, and returns how many bytes it took.
//
// It also stops at a control character in a string, and at a brace where no value can
// start. Those are the signs of a missing quote or brace, and stopping there lets the
// error name the faulty row instead of the end of the file.
func (n *nesting) advance(b []byte) int {
	for i, c := range b {
		switch {
		case n.inString && c < ' ', !n.inString && c == '{' && !strings.ContainsRune(":,[", rune(n.last)):
			n.depth = 0
		case n.escape:
			n.escape = false
		case n.inString:
			n.inString = c != '"'
			n.escape = c == '\\'
		case c == '"':
			n.inString = true
		case c == '{' || c == '[':
			n.depth++
		case c == '}' || c == ']':
			n.depth--
		}
		if c > ' ' {
			n.last = c
		}
		if n.depth == 0 {
			return i + 1
		}
	}
	return len(b)
}

// compact checks s.raw, and writes it with no spaces between its tokens.
func (s *valueScanner) compact(dst *bytes.Buffer) error {
	dst.Reset()
	if json.Compact(dst, s.raw) == nil {
		return nil
	}
	// Unmarshal's error gives the offset of the mistake, which Compact's does not.
	err := json.Unmarshal(s.raw, new(json.RawMessage))
	var lines textfile.Lines
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		lines.Add(s.raw[:max(syntax.Offset-1, 0)])
	}
	if line := s.line + lines.Current() - 1; line != s.line {
		return textfile.Errorf(line, "this is not JSON: %v, in the object that starts on line %d", err, s.line)
	}
	return textfile.Errorf(s.line, "this is not JSON: %v", err)
}

// valueBytes returns the length of the value or name that starts b, which is the
// rest of a compact, valid object.
func valueBytes(b []byte) int {
	if b[0] == '{' || b[0] == '[' {
		return (&nesting{last: ':'}).advance(b)
	}
	if b[0] != '"' {
		return bytes.IndexAny(b, ",}")
	}
	i := 1
	for ; b[i] != '"'; i++ {
		if b[i] == '\\' {
			i++
		}
	}
	return i + 1
}
