package transfer

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/varve/varve/internal/tool/textfile"
)

// An objectReader reads JSON objects. With no key field they are the lines of an export.
// With one they may be any objects, and each becomes a value with only its white space
// removed.
type objectReader struct {
	values valueScanner
	key    string

	object  bytes.Buffer // the current object, compacted
	names   [][]byte     // the unquoted name of each of its members
	members []member
}

// A member locates one name and value in the current object.
type member struct {
	nameStart, nameEnd int
	value              []byte
}

func (*objectReader) notes() []string { return nil }

func (o *objectReader) read(r *row) error {
	err := o.values.scan()
	if err == nil {
		err = o.values.compact(&o.object)
	}
	if err != nil {
		return err
	}
	*r = row{line: o.values.line}
	o.split()
	if o.key == "" {
		err = o.readExported(r)
	} else {
		err = o.readKeyed(r)
	}
	if err != nil {
		return textfile.Errorf(r.line, "%v", err)
	}
	return nil
}

// split finds the top-level members of the current object.
func (o *objectReader) split() {
	b := o.object.Bytes()
	o.names, o.members = o.names[:0], o.members[:0]
	for i := 1; i < len(b)-1; {
		colon := i + valueBytes(b[i:])
		end := colon + 1 + valueBytes(b[colon+1:])
		name, _ := unquote(b[i:colon]) // A name that is not valid text is nil, and matches no field.
		o.names = append(o.names, name)
		o.members = append(o.members, member{i, colon, b[colon+1 : end]})
		i = end + 1
	}
}

// unquote returns the text of a valid JSON value, which must be a string.
func unquote(value []byte) ([]byte, error) {
	if value[0] != '"' {
		return nil, errors.New("is not a string")
	}
	if !bytes.Contains(value, []byte(`\`)) {
		return value[1 : len(value)-1], nil
	}
	var text string
	if err := json.Unmarshal(value, &text); err != nil {
		return nil, err
	}
	// Unmarshal turns an unpaired surrogate into U+FFFD. That has happened if the text has
	// more of that character than the JSON spells out.
	const replacement = string(utf8.RuneError)
	if n := strings.Count(text, replacement); n > 0 &&
		n > bytes.Count(value, []byte(replacement))+bytes.Count(bytes.ToLower(value), []byte(`\ufffd`)) {
		return nil, errors.New("has half of a surrogate pair")
	}
	return []byte(text), nil
}

// readKeyed makes a row whose key is the key field of the current object, and whose
// value is the whole object.
func (o *objectReader) readKeyed(r *row) (err error) {
	places := findField(o.names, o.key)
	if len(places) == 0 && slices.ContainsFunc(o.members, func(m member) bool { return bytes.HasPrefix(m.value, []byte("[{")) }) {
		return fmt.Errorf("no field is named %q; the fields are %s; an array of rows must be at the top of the file", o.key, list(o.names))
	} else if len(places) == 0 {
		return fmt.Errorf("no field is named %q; the fields are %s", o.key, list(o.names))
	} else if len(places) > 1 {
		return fmt.Errorf("%d fields could be %q; the fields are %s", len(places), o.key, list(o.names))
	}
	m := o.members[places[0]]
	switch c := m.value[0]; {
	case c == '-' || c >= '0' && c <= '9':
		r.key = m.value
	case c == '"':
		if r.key, err = unquote(m.value); err != nil {
			return fmt.Errorf("the key %q %w", o.key, err)
		}
	case c != 'n': // A null is reported below, as an empty key.
		return fmt.Errorf("the key %q is neither a string nor a number", o.key)
	}
	if blank(r.key) {
		return fmt.Errorf("the key %q is empty", o.key)
	}
	r.value = o.object.Bytes()
	// The stored object spells the key field as the user did, whatever its case or padding
	// in the file.
	if string(o.names[places[0]]) != o.key {
		r.value = slices.Concat(r.value[:m.nameStart], appendString(nil, []byte(o.key), maxRowBytes), r.value[m.nameEnd:])
	}
	return nil
}

// readExported makes a row from a line of an export.
func (o *objectReader) readExported(r *row) (err error) {
	for i, name := range o.names {
		value := o.members[i].value
		field, encoded := strings.CutSuffix(string(name), base64Suffix)
		switch {
		case field == keyField && r.key == nil:
			r.key, err = readData(value, encoded)
		case field == valueField && r.value == nil:
			r.value, err = readData(value, encoded)
		case field == expiryField && !encoded && r.expiry.IsZero():
			ms, parseErr := strconv.ParseInt(string(value), 10, 64)
			r.expiry = time.UnixMilli(ms)
			if parseErr != nil {
				err = errors.New("is not a whole number")
			}
		default:
			return o.notExported()
		}
		if err != nil {
			return fmt.Errorf("%q %w; unless this is an export, name the field of the keys with --key", name, err)
		}
	}
	if r.key == nil || r.value == nil {
		return o.notExported()
	}
	return nil
}

func (o *objectReader) notExported() error {
	if o.object.String()+"\n" == failureLine {
		return errors.New("the export stopped here, before its end; to load this part of it, remove the line")
	}
	return fmt.Errorf("this is not a line of an export, which has only %q, %q and perhaps %q; for other JSON, name the field of the keys with --key; the fields are %s",
		keyField, valueField, expiryField, list(o.names))
}

// readData decodes an exported key or value. Empty data is not nil, since the caller
// takes nil for a missing field.
func readData(value []byte, encoded bool) ([]byte, error) {
	text, err := unquote(value)
	if err != nil || !encoded {
		return text, err
	}
	data, err := base64.StdEncoding.AppendDecode([]byte{}, text)
	if err != nil {
		return nil, errors.New("is not base64")
	}
	return data, nil
}
