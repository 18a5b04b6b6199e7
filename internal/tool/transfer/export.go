// Package transfer moves keys between a store and text files. It writes and reads a
// lossless export in JSON Lines, and imports the CSV, TSV and JSON that other programs
// write.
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

// failureLine ends an export that stops early, so that import does not mistake it for a
// complete one.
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
		_, _ = out.WriteString(failureLine) // Flush returns the error of a failed write.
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

// appendData appends a field of an exported line. It uses base64 for binary data, and
// also for text that escapes would make much longer, which bounds the length of a line.
func appendData(dst []byte, field string, data []byte) []byte {
	start := len(dst)
	if utf8.Valid(data) {
		maxBytes := base64.StdEncoding.EncodedLen(len(data)) + 1024
		dst = appendString(dst, []byte(field), maxBytes)
		dst = append(dst, ':')
		dst = appendString(dst, data, maxBytes)
		if len(dst)-start <= maxBytes {
			return dst
		}
	}
	dst = append(dst[:start], '"')
	dst = append(dst, field...)
	dst = append(dst, base64Suffix+`":"`...)
	dst = base64.StdEncoding.AppendEncode(dst, data)
	return append(dst, '"')
}

// appendString appends text as a JSON string, but gives up once it has added more than
// maxBytes. Unlike encoding/json, it escapes every character that could control a
// terminal.
func appendString(dst, text []byte, maxBytes int) []byte {
	start := len(dst)
	dst = append(dst, '"')
	for i := 0; i < len(text) && len(dst)-start <= maxBytes; {
		plain := i
		for i < len(text) && text[i] >= ' ' && text[i] <= '~' && text[i] != '"' && text[i] != '\\' {
			i++
		}
		dst = append(dst, text[plain:i]...)
		if i < len(text) {
			r, n := utf8.DecodeRune(text[i:])
			dst = appendRune(dst, r)
			i += n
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
