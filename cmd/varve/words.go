package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// splitWords splits a line of the shell at spaces. Text in single quotes is literal,
// text in double quotes may have Go's escapes, and elsewhere a backslash escapes a
// space, a quote or a backslash. A line that starts with # is a comment.
func splitWords(line string) (words []string, err error) {
	const spaces = " \t\r"
	line = strings.TrimLeft(line, spaces)
	if strings.HasPrefix(line, "#") {
		return nil, nil
	}
	for ; line != ""; line = strings.TrimLeft(line, spaces) {
		var word []byte
		for line != "" && !strings.Contains(spaces, line[:1]) {
			c, rest := line[0], line[1:]
			switch {
			case c == '\'':
				text, after, closed := strings.Cut(rest, "'")
				if !closed {
					return nil, errOpenQuote
				}
				word = append(word, text...)
				line = after
			case c == '"' && len(word) > 0 && (word[0] == '{' || word[0] == '['):
				return nil, errors.New("put JSON in single quotes, or it would lose its double ones")
			case c == '"':
				if word, line, err = appendQuoted(word, rest); err != nil {
					return nil, err
				}
			case c == '\\' && rest != "" && strings.Contains(spaces+`'"\`, rest[:1]):
				word = append(word, rest[0])
				line = rest[1:]
			default:
				word = append(word, c)
				line = rest
			}
		}
		words = append(words, string(word))
	}
	return words, nil
}

var errOpenQuote = errors.New("a quote is not closed")

// appendQuoted appends to word the unescaped text of line up to the closing double
// quote, and returns the rest of the line. The caller has consumed the opening quote.
func appendQuoted(word []byte, line string) (_ []byte, rest string, _ error) {
	for line != "" {
		if line[0] == '"' {
			return word, line[1:], nil
		}
		if line[0] != '\\' {
			word = append(word, line[0])
			line = line[1:]
			continue
		}
		r, multibyte, tail, err := strconv.UnquoteChar(line, '"')
		switch {
		case err != nil:
			return nil, "", fmt.Errorf(`%.4s is not an escape; write a backslash as \\, or use single quotes`, line)
		case multibyte:
			word = utf8.AppendRune(word, r)
		default:
			word = append(word, byte(r))
		}
		line = tail
	}
	return nil, "", errOpenQuote
}
