package records

import (
	"bytes"
	"math"

	"github.com/fxamacker/cbor/v2"
)

// A Codec turns records into bytes and back, for any number of goroutines.
type Codec[T any] interface {
	// Append appends the encoding of record to dst.
	Append(dst []byte, record T) ([]byte, error)
	// Decode returns a record, which must not point into data.
	Decode(data []byte) (T, error)
}

// The library's defaults suit messages from strangers. These let back in whatever
// was let out: times to the nanosecond, any bytes in a string, slices of any length.
var (
	cborEncoder = must(cbor.EncOptions{Time: cbor.TimeRFC3339Nano, TimeTag: cbor.EncTagRequired}.UserBufferEncMode())
	cborDecoder = must(cbor.DecOptions{
		UTF8: cbor.UTF8DecodeInvalid, FieldNameMatching: cbor.FieldNameMatchingCaseSensitive,
		MaxNestedLevels: 1000, MaxArrayElements: math.MaxInt32, MaxMapPairs: math.MaxInt32,
	}.DecMode())
)

func must[M any](mode M, err error) M {
	if err != nil {
		panic(err) // the options are constants
	}
	return mode
}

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
