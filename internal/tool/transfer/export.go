// Package transfer moves keys between a store and text files: exports, which lose
// nothing, and the tables and JSON that other programs write.
package transfer

import (
	"bufio"
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"strconv"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/varve/varve/lsm"
)

// The fields of an exported line. A key or a value that is not text has
// base64Suffix on its field.
const (
	keyField     = "key"
	valueField   = "value"
	expiryField  = "expires_ms"
	base64Suffix = "_base64"
)

// failureLine ends an export that stops early, so that it is not taken for a whole one.
const failureLine = `{"error":"the export stopped here, before its end"}` + "\n"

// Export writes the keys of an iterator as JSON Lines, and closes it. It leaves
// out the first strip bytes of each key.
func Export(ctx context.Context, w io.Writer, it *lsm.Iterator, strip int) (err error) {
	out := bufio.NewWriterSize(w, 64<<10)
	for key, value := range it.All() {
		_, err = out.Write(appendLine(out.AvailableBuffer(), key[strip:], value, it.Expiry()))
		if err = cmp.Or(err, ctx.Err()); err != nil {
			break
		}
	}
	if err = cmp.Or(err, it.Close()); err != nil {
		_, _ = out.WriteString(failureLine) // Flush would return its error
	}
	return cmp.Or(err, out.Flush())
}

func appendLine(dst, key, value []byte, expiry time.Time) []byte {
	dst = appendData(append(dst, '{'), keyField, key)
	dst = appendData(append(dst, ','), valueField, value)
	if !expiry.IsZero() {
		dst = strconv.AppendInt(append(dst, `,"`+expiryField+`":`...), expiry.UnixMilli(), 10)
	}
	return append(dst, "}\n"...)
}

// appendData uses base64 for text too if escapes would make it much longer, which
// bounds the length of a line.
func appendData(dst []byte, field string, data []byte) []byte {
	start := len(dst)
	if utf8.Valid(data) {
		most := base64.StdEncoding.EncodedLen(len(data)) + 1024
		if dst = appendString(append(appendString(dst, []byte(field), most), ':'), data, most); len(dst)-start <= most {
			return dst
		}
	}
	dst = append(append(append(dst[:start], '"'), field...), base64Suffix+`":"`...)
	return append(base64.StdEncoding.AppendEncode(dst, data), '"')
}

// appendString appends text as JSON, but gives up once it has added more than most
// bytes. It escapes all that a terminal would obey, which encoding/json does not.
func appendString(dst, text []byte, most int) []byte {
	start := len(dst)
	dst = append(dst, '"')
	for i := 0; i < len(text) && len(dst)-start <= most; {
		plain := i
		for i < len(text) && text[i] >= ' ' && text[i] <= '~' && text[i] != '"' && text[i] != '\\' {
			i++
		}
		if dst = append(dst, text[plain:i]...); i < len(text) {
			r, n := utf8.DecodeRune(text[i:])
			dst, i = appendRune(dst, r), i+n
		}
	}
	return append(dst, '"')
}

func appendRune(dst []byte, r rune) []byte {
	switch {
	case r == '"' || r == '\\':
		return append(dst, '\\', byte(r))
	case r == '\n':
		return append(dst, `\n`...)
	case r == '\r':
		return append(dst, `\r`...)
	case r == '\t':
		return append(dst, `\t`...)
	case unicode.IsGraphic(r):
		return utf8.AppendRune(dst, r)
	}
	for _, unit := range utf16.AppendRune(nil, r) {
		dst = fmt.Appendf(dst, `\u%04x`, unit)
	}
	return dst
}
