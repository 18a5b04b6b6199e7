package records

import (
	"bytes"
	"cmp"
	"encoding"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"

	"github.com/fxamacker/cbor/v2"
)

// A Codec turns records into bytes and back, for any number of goroutines.
type Codec[T any] interface {
	// Append appends the encoding of record to dst.
	Append(dst []byte, record T) ([]byte, error)
	// Decode returns a record, which must not point into data.
	Decode(data []byte) (T, error)
}

// The CBOR library's defaults are limits for untrusted messages. These options let it
// decode whatever it has encoded: times to the nanosecond, any bytes in a string, and
// slices of any length. Times are stored in UTC, since RFC 3339 would drop the seconds
// of an old zone's offset.
var (
	cborEncoder = must(cbor.EncOptions{
		Time: cbor.TimeRFC3339NanoUTC, TimeTag: cbor.EncTagRequired, TextMarshaler: cbor.TextMarshalerTextString,
	}.UserBufferEncMode())
	cborDecoder = must(cbor.DecOptions{
		UTF8: cbor.UTF8DecodeInvalid, FieldNameMatching: cbor.FieldNameMatchingCaseSensitive, TextUnmarshaler: cbor.TextUnmarshalerTextString,
		MaxNestedLevels: 1000, MaxArrayElements: math.MaxInt32, MaxMapPairs: math.MaxInt32,
	}.DecMode())
)

func must[M any](mode M, err error) M {
	if err != nil {
		panic(err) // The options are constants, so this is a bug here.
	}
	return mode
}

// cborCodec is the Codec of a Schema that names none.
type cborCodec[T any] struct{}

func (cborCodec[T]) Append(dst []byte, record T) ([]byte, error) {
	buf := bytes.NewBuffer(dst)
	err := cborEncoder.MarshalToBuffer(&record, buf)
	return buf.Bytes(), err
}

func (cborCodec[T]) Decode(data []byte) (record T, err error) {
	err = cborDecoder.Unmarshal(data, &record)
	return record, err
}

// selfEncoders are the interfaces through which a type can replace its CBOR encoding.
var selfEncoders = []reflect.Type{
	reflect.TypeFor[cbor.Marshaler](), reflect.TypeFor[encoding.BinaryMarshaler](), reflect.TypeFor[encoding.TextMarshaler](),
}

func encodesItself(t reflect.Type) bool {
	return slices.ContainsFunc(selfEncoders, t.Implements) || slices.ContainsFunc(selfEncoders, reflect.PointerTo(t).Implements)
}

// checkEmbedded refuses a struct that may have inherited its marshalling method from an
// embedded field, such as a time.Time. Its other fields would then not be stored.
func checkEmbedded(t reflect.Type, path string) error {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct {
		return nil
	}
	fields := slices.Collect(t.Fields())
	for i, f := range fields {
		if f.Anonymous && encodesItself(f.Type) && slices.ContainsFunc(slices.Concat(fields[:i], fields[i+1:]), reflect.StructField.IsExported) {
			return fmt.Errorf("varve: %s would be stored as its embedded %v alone; give that field a name", path, f.Type)
		}
	}
	return nil
}

// checkStorable refuses a type of which CBOR would silently leave something out. path
// names the type in errors, and seen ends the recursion of types that contain
// themselves.
func checkStorable(t reflect.Type, path string, seen map[reflect.Type]bool) error {
	if seen[t] {
		return nil
	}
	if encodesItself(t) {
		return checkEmbedded(t, path)
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Map:
		return cmp.Or(checkStorable(t.Key(), path, seen), checkStorable(t.Elem(), path, seen))
	case reflect.Pointer, reflect.Slice, reflect.Array:
		return checkStorable(t.Elem(), path, seen)
	case reflect.Struct:
		return cmp.Or(checkNames(t, path, map[string]string{}, nil), checkFields(t, path, seen))
	}
	return nil
}

// checkFields is checkStorable for the fields of a struct. It refuses a struct that has
// fields but exports none, and a field that only a tag meant for JSON leaves out.
func checkFields(t reflect.Type, path string, seen map[reflect.Type]bool) error {
	opaque := t.NumField() > 0
	for f := range t.Fields() {
		if !f.IsExported() && (!f.Anonymous || f.Type.Kind() != reflect.Struct && f.Type.Kind() != reflect.Pointer) {
			continue
		}
		opaque = false
		switch {
		case f.Tag.Get("cbor") == "-":
			// The field is left out on purpose.
		case f.Tag.Get("cbor") == "" && f.Tag.Get("json") == "-":
			return fmt.Errorf("varve: the tag `json:\"-\"` would leave %s.%s out of the store; add `cbor:%[2]q` to keep it, or `cbor:\"-\"`", path, f.Name)
		default:
			if err := checkStorable(f.Type, path+"."+f.Name, seen); err != nil {
				return err
			}
		}
	}
	if opaque {
		return fmt.Errorf("varve: nothing of %s would be stored, since %v exports no field; give that MarshalText and UnmarshalText, or tag the field `cbor:\"-\"`", path, t)
	}
	return nil
}

// checkNames refuses two fields with one stored name, of which CBOR would keep one or
// neither. The fields of an embedded struct count as those of the structs around it,
// which are listed in outer. owners maps each stored name so far to its field.
func checkNames(t reflect.Type, path string, owners map[string]string, outer []reflect.Type) error {
	outer = append(outer, t)
	for f := range t.Fields() {
		tag := cmp.Or(f.Tag.Get("cbor"), f.Tag.Get("json"))
		name, _, _ := strings.Cut(tag, ",")
		owner := path + "." + f.Name
		inner := f.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		switch {
		case tag == "-" || slices.Contains(outer, inner) && f.Anonymous:
			// The field is left out, or embeds a struct that is being checked already.
		case f.Anonymous && name == "" && inner.Kind() == reflect.Struct:
			if err := checkNames(inner, owner, owners, outer); err != nil {
				return err
			}
		case f.IsExported():
			name = cmp.Or(name, f.Name)
			if owners[name] != "" {
				return fmt.Errorf("varve: %s and %s would both be stored as %q; give one another name with a `cbor` tag", owners[name], owner, name)
			}
			owners[name] = owner
		}
	}
	return nil
}
