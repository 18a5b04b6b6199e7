package frame

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

const (
	testID     = 0x0123456789abcdef
	testOffset = 40
)

var (
	codecs    = []Codec{S2, Zstd, None}
	roles     = []Role{Data, Filter, Index, Properties, Spans}
	testPlace = wire.Place(testID, testOffset)
)

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(b)
	return b
}

func encode(r Role, c Codec, payload []byte) []byte {
	return new(Maker).Append(nil, testPlace, r, c, payload)
}

// forge returns a frame with a valid checksum, whatever its role, codec and body.
func forge(r Role, c Codec, body []byte) []byte {
	stored := encode(r, None, body)
	stored[HeaderBytes-1] = byte(r)<<4 | byte(c)
	Seal(stored, testPlace)
	return stored
}

// fileWith returns a file in which stored lies at offset.
func fileWith(id uint64, offset int, stored []byte) *File {
	data := slices.Concat(make([]byte, offset), stored)
	return &File{Source: wire.Source{Name: "file", File: bytes.NewReader(data)}, ID: id, Size: int64(len(data))}
}

// readToEnd reads and decodes the frame that runs from offset to the end of f.
func readToEnd(f *File, offset int64, want Role) ([]byte, error) {
	stored, err := f.Read(Extent{Start: offset, End: f.Size}, new([]byte))
	if err != nil {
		return nil, err
	}
	return f.Unframe(stored, offset, want, new([]byte))
}

func decode(stored []byte, want Role) ([]byte, error) {
	return readToEnd(fileWith(testID, testOffset, stored), testOffset, want)
}

func damage(offset int64, reason string) error {
	return &kv.CorruptError{File: "file", Offset: offset, Reason: reason}
}

func TestFrameHasTheDocumentedLayoutAndKeepsWhatCameBefore(t *testing.T) {
	rest := []byte{3, 0, 0, 0, 0x32, 'a', 'b', 'c'}
	want := append(binary.LittleEndian.AppendUint32([]byte("before"), wire.Checksum(testPlace, rest)), rest...)
	require.Equal(t, want, new(Maker).Append([]byte("before"), testPlace, Index, None, []byte("abc")))
}

func TestDataRoundTripsInEveryCodec(t *testing.T) {
	for _, c := range codecs {
		for _, n := range []int{0, 1, 100, 2 << 10, MaxDataBytes} {
			for _, payload := range [][]byte{prose(n), noise(n), make([]byte, n)} {
				stored := encode(Data, c, payload)
				require.LessOrEqual(t, len(stored), HeaderBytes+n, "codec %d", c)
				got, err := decode(stored, Data)
				require.NoError(t, err, "codec %d, %d bytes", c, n)
				require.True(t, bytes.Equal(payload, got), "codec %d, %d bytes", c, n)
			}
		}
	}
}

func TestFrameIsReadOnlyInItsOwnRole(t *testing.T) {
	for _, written := range roles {
		stored := encode(written, None, []byte("payload"))
		size, r, c := Header(stored)
		require.Equal(t, []any{int64(len(stored)), written, None}, []any{size, r, c})
		for _, want := range roles {
			got, err := decode(stored, want)
			if want == written {
				require.NoError(t, err)
				require.Equal(t, "payload", string(got))
			} else {
				require.Equal(t, damage(testOffset, "the wrong kind of block"), err, "role %d as %d", written, want)
			}
		}
	}
}

func TestPayloadIsCompressedOnlyIfThatSavesAnEighth(t *testing.T) {
	const n = 8 << 10
	for _, c := range []Codec{S2, Zstd} {
		for zeros, want := range map[int]Codec{0: None, n / 10: None, n / 5: c, n: c} {
			_, _, got := Header(encode(Data, c, append(make([]byte, zeros), noise(n-zeros)...)))
			require.Equal(t, want, got, "codec %d, %d zeros", c, zeros)
		}
	}
}

func TestOnlyDataMayBeCompressed(t *testing.T) {
	for _, r := range roles[1:] {
		for _, c := range []Codec{S2, Zstd} {
			_, err := decode(encode(r, c, make([]byte, 1000)), r)
			require.Equal(t, damage(testOffset, "the wrong kind of block"), err, "role %d, codec %d", r, c)
		}
	}
}

func TestUnknownCodecIsANewerFormatOnlyForData(t *testing.T) {
	for c := None + 1; c < 16; c++ {
		_, err := decode(forge(Data, c, []byte("body")), Data)
		require.ErrorIs(t, err, kv.ErrNewerFormat)
		_, err = decode(forge(Index, c, []byte("body")), Index)
		require.ErrorIs(t, err, kv.ErrCorrupt)
	}
}

func TestFrameInTheWrongPlaceIsDamageUntilItIsSealedThere(t *testing.T) {
	for _, to := range []struct {
		id     uint64
		offset int64
	}{{testID + 1, testOffset}, {testID, testOffset + 1}, {testID, 0}} {
		stored := encode(Data, S2, prose(1000))
		_, err := readToEnd(fileWith(to.id, int(to.offset), stored), to.offset, Data)
		require.Equal(t, damage(to.offset, "checksum mismatch"), err)

		Seal(stored, wire.Place(to.id, to.offset))
		got, err := readToEnd(fileWith(to.id, int(to.offset), stored), to.offset, Data)
		require.NoError(t, err)
		require.Equal(t, prose(1000), got)
	}
}

func TestEveryFlippedBitIsDamage(t *testing.T) {
	for _, c := range codecs {
		good := encode(Data, c, prose(600))
		_, _, used := Header(good)
		require.Equal(t, c, used)
		for bit := range 8 * len(good) {
			bad := bytes.Clone(good)
			bad[bit/8] ^= 1 << (bit % 8)
			_, err := decode(bad, Data)
			require.Equal(t, damage(testOffset, "checksum mismatch"), err, "codec %d, bit %d", c, bit)
		}
	}
}

func TestEveryTruncationIsDamage(t *testing.T) {
	for _, c := range codecs {
		good := encode(Data, c, prose(600))
		for n := range good {
			_, err := decode(good[:n], Data)
			require.ErrorIs(t, err, kv.ErrCorrupt, "codec %d, %d bytes", c, n)

			// The file is shorter than its reader was told.
			f := fileWith(testID, testOffset, good[:n])
			f.Size = int64(testOffset + len(good))
			_, err = readToEnd(f, testOffset, Data)
			require.Equal(t, damage(int64(testOffset+n), "the file is cut short"), err)
		}
	}
}

func TestMalformedBodyIsDamageEvenWithAValidChecksum(t *testing.T) {
	const size = 600
	for _, c := range []Codec{S2, Zstd} {
		body := encode(Data, c, prose(size))[HeaderBytes:]
		for n := range body {
			_, err := decode(forge(Data, c, body[:n]), Data)
			require.ErrorIs(t, err, kv.ErrCorrupt, "codec %d, %d bytes", c, n)
		}
		_, lengthBytes := binary.Uvarint(body)
		for _, claimed := range []uint64{0, size - 1, size + 1} {
			_, err := decode(forge(Data, c, append(binary.AppendUvarint(nil, claimed), body[lengthBytes:]...)), Data)
			require.Equal(t, damage(testOffset, "a block does not decompress"), err, "codec %d, length %d", c, claimed)
		}
	}
}

func TestOnlyARawPayloadMayExceedMaxDataBytes(t *testing.T) {
	payload := make([]byte, MaxDataBytes+1)
	for _, c := range []Codec{S2, Zstd} {
		var buf []byte
		_, err := fileWith(testID, 0, nil).Unframe(encode(Data, c, payload), testOffset, Data, &buf)
		require.Equal(t, damage(testOffset, "a block is too large"), err)
		require.Zero(t, cap(buf), "memory was taken for it")
	}
	got, err := decode(encode(Index, None, payload), Index)
	require.NoError(t, err)
	require.True(t, bytes.Equal(payload, got))
}

func TestImpossibleExtentIsRefusedBeforeMemoryIsTakenForIt(t *testing.T) {
	f := fileWith(testID, 0, nil)
	f.Size = 2 * maxBytes
	for name, x := range map[string]Extent{
		"before the start":      {Start: -1, End: 100},
		"beyond the end":        {Start: f.Size - 100, End: f.Size + 1},
		"reversed":              {Start: 100, End: 50},
		"shorter than a header": {Start: 100, End: 100 + HeaderBytes - 1},
		"too large":             {Start: 100, End: 100 + maxBytes + 1},
	} {
		var buf []byte
		_, err := f.Read(x, &buf)
		require.Equal(t, damage(x.Start, "a block lies outside the file"), err, name)
		require.Zero(t, cap(buf), name)
	}
}
