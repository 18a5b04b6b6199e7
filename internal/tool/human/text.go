// Package human writes figures and stored bytes for people to read, and parses
// the sizes that they type.
package human

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Printable escapes whatever a terminal would obey, hide or break a line at.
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

// AppendData appends data as it is if it is plain text, and otherwise as a quoted
// Go string. Data that starts with a quote is quoted too, so no two look alike.
func AppendData(dst, data []byte) []byte {
	for i := 0; i < len(data); {
		r, n := rune(data[i]), 1
		if r < ' ' || r > '~' || r == '"' && i == 0 {
			if r, n = utf8.DecodeRune(data[i:]); n == 1 || !unicode.IsGraphic(r) && !joins(r, data[:i]) {
				return strconv.AppendQuoteToGraphic(dst, string(data))
			}
		}
		i += n
	}
	return append(dst, data...)
}

// joins reports whether r is a joiner or a non-joiner after text that may need one,
// as Persian and emoji do.
func joins(r rune, before []byte) bool {
	return (r == '\u200c' || r == '\u200d') && len(before) > 0 && before[len(before)-1] >= utf8.RuneSelf
}
