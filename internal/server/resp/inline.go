package resp

import (
	"bytes"
	"encoding/hex"
	"strings"
)

// parseInline parses an inline command, which is a line of words as typed into telnet.
func (r *Reader) parseInline(b []byte) (whole bool, err error) {
	b = b[:min(len(b), r.Limits.InlineBytes)]
	i := bytes.IndexByte(b[r.parsed:], '\n')
	if i < 0 {
		r.parsed = len(b)
		if r.parsed == r.Limits.InlineBytes {
			err = ProtocolError("too big inline request")
		}
		return false, err
	}
	r.parsed += i + 1
	first := len(r.args)
	for line := bytes.TrimLeft(b[:r.parsed], spaces); len(line) > 0; line = bytes.TrimLeft(line, spaces) {
		var word []byte
		word, line = cutWord(line)
		if word == nil {
			return false, ProtocolError("unbalanced quotes in request")
		}
		r.args = append(r.args, word)
		if len(r.args)-first > r.Limits.Args {
			return false, ProtocolError("too big inline request")
		}
	}
	return true, nil
}

const spaces = " \t\r\n\v\f"

// cutWord unquotes, in place, the word that starts a line which ends in LF. It
// returns nil if a quote is left open, or is closed in the middle of a word.
func cutWord(line []byte) (word, rest []byte) {
	i := bytes.IndexAny(line, " \t\r\n\"'")
	quote := line[i]
	word = line[:i]
	if quote != '"' && quote != '\'' {
		return word[:i:i], line[i:]
	}
	for rest = line[i+1:]; len(rest) > 1; {
		c, n := rest[0], 1
		switch {
		case c == quote && strings.IndexByte(spaces, rest[1]) < 0:
			return nil, nil
		case c == quote:
			return word[:len(word):len(word)], rest[1:]
		case c == '\\' && quote == '"':
			c, n = unescape(rest)
		case c == '\\' && rest[1] == quote:
			c, n = quote, 2
		}
		word = append(word, c)
		rest = rest[n:]
	}
	return nil, nil
}

// unescape decodes the backslash escape that starts b, and returns its byte and its
// size.
func unescape(b []byte) (c byte, size int) {
	var decoded [1]byte
	if b[1] == 'x' && len(b) >= 4 {
		if _, err := hex.Decode(decoded[:], b[2:4]); err == nil {
			return decoded[0], 4
		}
	}
	if i := strings.IndexByte("nrtba", b[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return b[1], 2
}
