// Package human formats numbers and stored bytes for people to read, and parses the
// sizes that they type.
package human

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Printable escapes control characters, invisible characters and invalid UTF-8, so that
// the text is safe to print on one line of a terminal.
func Printable(text string) string {
	var b strings.Builder
	for len(text) > 0 {
		r, n := utf8.DecodeRuneInString(text)
		if unicode.IsPrint(r) && r != utf8.RuneError {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.Quote(text[:n]), `"`))
		}
		text = text[n:]
	}
	return b.String()
}

// AppendData appends data as it is if it is plain text, and otherwise as a quoted Go
// string. Data that starts with a quote is quoted too, so that the output is
// unambiguous.
func AppendData(dst, data []byte) []byte {
	for i := 0; i < len(data); {
		r, n := rune(data[i]), 1
		if r < ' ' || r > '~' || r == '"' && i == 0 {
			r, n = utf8.DecodeRune(data[i:])
			// A single byte here is a control character, a leading quote or invalid UTF-8.
			if n == 1 || !unicode.IsGraphic(r) && !isJoiner(r, data[:i]) {
				return strconv.AppendQuoteToGraphic(dst, string(data))
			}
		}
		i += n
	}
	return append(dst, data...)
}

// isJoiner reports whether r is a zero-width joiner or non-joiner that follows non-ASCII
// text. Persian and emoji need these, so they count as plain text there.
func isJoiner(r rune, before []byte) bool {
	return (r == '\u200c' || r == '\u200d') && len(before) > 0 && before[len(before)-1] >= utf8.RuneSelf
}
