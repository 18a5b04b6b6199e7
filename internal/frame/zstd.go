package frame

import (
	"runtime"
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

// A decoderStack lends out zstd decoders, the one that was given back last first. So only
// as many grow their buffers as are in use at once. A zstd.Decoder that serves several
// goroutines takes turns among its states, and one reader would grow one for each core.
type decoderStack struct {
	mu   sync.Mutex
	idle []*zstd.Decoder
	// shared serves those who find no idle decoder. They wait for each other inside it.
	shared *zstd.Decoder
}

// zstdDecoders are made at start-up because each has a channel. If one were made on first
// use, that might be inside a user's synctest bubble, and no goroutine outside the bubble
// could then use it.
var zstdDecoders = newDecoderStack(runtime.GOMAXPROCS(0))

func newDecoderStack(decoders int) *decoderStack {
	s := &decoderStack{shared: newZstdDecoder()}
	for range decoders {
		s.idle = append(s.idle, newZstdDecoder())
	}
	return s
}

func newZstdDecoder() *zstd.Decoder {
	// The options are all valid, so there is no error.
	decoder, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1),
		zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(4*MaxDataBytes))
	return decoder
}

// decode appends the contents of a zstd frame to dst, and fails if they pass its capacity.
func (s *decoderStack) decode(src, dst []byte) ([]byte, error) {
	decoder := s.borrow()
	if decoder == nil {
		return s.shared.DecodeAll(src, dst)
	}
	defer s.giveBack(decoder)
	return decoder.DecodeAll(src, dst)
}

// borrow returns nil if no decoder is idle.
func (s *decoderStack) borrow() *zstd.Decoder {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.idle) == 0 {
		return nil
	}
	decoder := s.idle[len(s.idle)-1]
	s.idle = s.idle[:len(s.idle)-1]
	return decoder
}

func (s *decoderStack) giveBack(decoder *zstd.Decoder) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.idle = append(s.idle, decoder)
}
