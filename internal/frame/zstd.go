package frame

import (
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/varve/varve/internal/base/spare"
)

// A zstdEncoder takes about a megabyte, so the whole process shares a few, and
// borrows one for a frame at a time.
type zstdEncoder struct {
	encoder *zstd.Encoder
	out     appender
}

// An appender is an io.Writer that appends to a slice.
type appender struct{ bytes []byte }

func (a *appender) Write(p []byte) (int, error) {
	a.bytes = append(a.bytes, p...)
	return len(p), nil
}

// keptZstdEncoders is how many idle encoders are kept for the life of the process. Any
// more go to a spare.List, from which the garbage collector frees them.
const keptZstdEncoders = 4

// idleZstd holds the encoders that are not in use. Its mutex guards kept.
var idleZstd struct {
	sync.Mutex
	kept     []*zstdEncoder
	overflow spare.List[zstdEncoder]
}

func borrowZstd() *zstdEncoder {
	idleZstd.Lock()
	defer idleZstd.Unlock()
	if n := len(idleZstd.kept); n > 0 {
		z := idleZstd.kept[n-1]
		idleZstd.kept = idleZstd.kept[:n-1]
		return z
	}
	if z := idleZstd.overflow.Get(); z != nil {
		return z
	}
	// The options are all valid.
	encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false),
		zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithWindowSize(MaxDataBytes), zstd.WithLowerEncoderMem(true))
	return &zstdEncoder{encoder: encoder}
}

func (z *zstdEncoder) giveBack() {
	z.out.bytes = nil
	idleZstd.Lock()
	defer idleZstd.Unlock()
	if len(idleZstd.kept) < keptZstdEncoders {
		idleZstd.kept = append(idleZstd.kept, z)
	} else {
		idleZstd.overflow.Put(z)
	}
}

// appendZstd appends payload as a zstd frame.
//
// It encodes a stream because EncodeAll makes a channel, and an encoder with a channel
// from a user's synctest bubble could not be lent to any goroutine outside it.
func appendZstd(dst, payload []byte) []byte {
	z := borrowZstd()
	defer z.giveBack()
	z.out.bytes = dst
	z.encoder.ResetContentSize(&z.out, int64(len(payload)))
	// These fail only if the appender does, or the size is wrong.
	_, _ = z.encoder.Write(payload)
	_ = z.encoder.Close()
	return z.out.bytes
}
