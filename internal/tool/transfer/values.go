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

// A valueScanner finds the objects of JSON Lines or of a JSON array. It knows the
// line of each and limits its size, which json.Decoder cannot, and leaves the
// grammar to encoding/json.
type valueScanner struct {
	in    *bufio.Reader
	lines textfile.Lines
	last  byte // outside any object: '[', ',' or '}' in an array, and otherwise zero

	line int64
	raw  []byte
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

func (s *valueScanner) scanObject() error {
	s.raw = append(s.raw[:0], '{')
	for n := (nesting{depth: 1, last: '{'}); n.depth > 0; {
		if _, err := s.in.Peek(1); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		b, _ := s.in.Peek(s.in.Buffered())
		b = b[:n.advance(b)]
		if s.raw = append(s.raw, b...); len(s.raw) > maxRowBytes {
			return textfile.Errorf(s.line, "the object is over the limit of 512 MiB")
		}
		_, _ = s.in.Discard(len(b)) // they were peeked
	}
	s.lines.Add(s.raw)
	return nil
}

// nesting follows the brackets and strings of JSON.
type nesting struct {
	depth            int
	inString, escape bool
	last             byte // that was not a space
}

// advance returns how much of b it took for the depth to reach zero. That happens
// early at what a missing quote or brace leads to, so that the error names the row
// at fault, and not the end of the file.
func (n *nesting) advance(b []byte) int {
	for i, c := range b {
		switch {
		case n.inString && c < ' ', !n.inString && c == '{' && !strings.ContainsRune(":,[", rune(n.last)):
			n.depth = 0
		case n.escape:
			n.escape = false
		case n.inString:
			n.inString, n.escape = c != '"', c == '\\'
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
	if dst.Reset(); json.Compact(dst, s.raw) == nil {
		return nil
	}
	err := json.Unmarshal(s.raw, new(json.RawMessage)) // whose error has an offset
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
