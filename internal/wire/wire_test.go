package wire

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
)

var testFormat = Format{Magic: "varveTST", Version: 3}

func source(data []byte) Source { return Source{Name: "file", File: bytes.NewReader(data)} }

var errDisk = errors.New("disk fault")

type faultyFile struct{}

func (faultyFile) ReadAt([]byte, int64) (int, error) { return 0, errDisk }

func TestChecksumIsCRC32CAndCanBeContinued(t *testing.T) {
	const checkValue = uint32(0xe3069283)
	require.Equal(t, checkValue, Checksum(0, []byte("123456789")))
	require.Equal(t, checkValue, Checksum(uint64(Checksum(0, []byte("1234"))), []byte("56789")))
}

func TestPlaceNeverChanges(t *testing.T) {
	require.Equal(t, uint64(0x65e7d4de308801e2), Place(0x0123456789abcdef, 40))
}

func TestSameBytesElsewhereHaveAnotherChecksum(t *testing.T) {
	sums := map[uint32]bool{}
	for id := range uint64(50) {
		for offset := range int64(50) {
			sums[Checksum(Place(id, offset), []byte("frame"))] = true
		}
	}
	require.Len(t, sums, 50*50)
}

func TestHeaderHasTheDocumentedLayout(t *testing.T) {
	want := Header{ID: 1, Fields: [2]uint64{2, math.MaxUint64}, Version: testFormat.Version}
	data := testFormat.AppendHeader([]byte("before"), want)
	encoded := data[len("before"):]
	require.Len(t, encoded, HeaderBytes)
	require.Equal(t, "varveTST", string(encoded[:8]))
	require.Equal(t, "03000000"+"0100000000000000"+"0200000000000000"+"ffffffffffffffff", hex.EncodeToString(encoded[8:36]))
	require.Equal(t, Checksum(0, encoded[:36]), binary.LittleEndian.Uint32(encoded[36:]))

	for _, id := range []uint64{0, want.ID} {
		got, err := testFormat.readAt(source(data), int64(len("before")), id)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

func TestDamagedHeaderIsNeverTakenForANewerOne(t *testing.T) {
	good := testFormat.AppendHeader(nil, Header{ID: 7})
	for bit := range 8 * HeaderBytes {
		bad := bytes.Clone(good)
		bad[bit/8] ^= 1 << (bit % 8)
		_, err := testFormat.readAt(source(bad), 0, 0)
		require.ErrorIs(t, err, kv.ErrCorrupt, "bit %d", bit)
	}
	for n := range HeaderBytes {
		_, err := testFormat.readAt(source(good[:n]), 0, 0)
		require.Equal(t, &kv.CorruptError{File: "file", Offset: int64(n), Reason: "the file is cut short"}, err)
	}
}

func TestHeaderIsJudgedByMagicVersionAndID(t *testing.T) {
	encoded := func(magic string, version uint32, id uint64) Source {
		return source(Format{Magic: magic, Version: version}.AppendHeader(nil, Header{ID: id}))
	}
	for name, c := range map[string]struct {
		src    Source
		offset int64
		want   error
	}{
		"older version":    {src: encoded("varveTST", 2, 7)},
		"newer version":    {src: encoded("varveTST", 4, 7), want: kv.ErrNewerFormat},
		"other kind":       {src: encoded("varveXYZ", 4, 7), want: kv.ErrCorrupt},
		"other file":       {src: encoded("varveTST", 3, 8), want: kv.ErrCorrupt},
		"before the start": {src: encoded("varveTST", 3, 7), offset: -1, want: kv.ErrCorrupt},
		"failed read":      {src: Source{File: faultyFile{}}, want: errDisk},
	} {
		_, err := testFormat.readAt(c.src, c.offset, 7)
		require.ErrorIs(t, err, c.want, name)
	}
}

func TestDecoderTakesWhatWasAppendedAndFailsOnAnyPrefix(t *testing.T) {
	data := AppendUvarints(AppendBytes(AppendBytes(nil, nil), []byte("abc")), 1<<48, math.MaxUint64)
	d := Decoder{Rest: data}
	require.Equal(t, []byte{}, d.Bytes())
	abc := d.Bytes()
	require.Equal(t, []byte("abc"), abc)
	require.Equal(t, len(abc), cap(abc), "an append would overwrite what follows")
	require.Equal(t, int64(1<<48), d.Size())
	require.Equal(t, uint64(math.MaxUint64), d.Uvarint())
	require.Equal(t, Decoder{Rest: []byte{}}, d)

	for n := range data {
		d := Decoder{Rest: data[:n]}
		_, _, _ = d.Bytes(), d.Bytes(), d.Size()
		require.Zero(t, d.Uvarint())
		require.True(t, d.Failed, "%d bytes", n)
	}
}

func TestDecoderRefusesNumbersThatAreTooLarge(t *testing.T) {
	size := Decoder{Rest: AppendUvarints(nil, 1<<48+1, 5)}
	require.Zero(t, size.Size())
	length := Decoder{Rest: AppendUvarints(nil, 1<<32+1, 5)} // 1, if cut to 32 bits
	require.Nil(t, length.Bytes())
	overflow := Decoder{Rest: append(bytes.Repeat([]byte{0xff}, 10), 1, 5)}
	require.Zero(t, overflow.Uvarint())
	for _, d := range []Decoder{size, length, overflow} {
		require.Equal(t, Decoder{Failed: true}, d)
	}
}

func TestFieldsSkipsOnlyOptionalTags(t *testing.T) {
	var record []byte
	for _, tag := range []uint64{OptionalTags, 1, 1 << 40, OptionalTags - 1} {
		record = AppendField(record, tag, []byte{byte(tag)})
	}
	want := []Field{{Tag: 1, Value: []byte{1}}, {Tag: 63, Value: []byte{63}}}
	whole, cut := Decoder{Rest: record}, Decoder{Rest: record[:len(record)-1]}
	require.Equal(t, want, slices.Collect(whole.Fields))
	require.False(t, whole.Failed)
	require.Equal(t, want[:1], slices.Collect(cut.Fields))
	require.True(t, cut.Failed)
}

func properties() kv.Properties {
	return kv.Properties{
		Smallest: []byte{}, Largest: bytes.Repeat([]byte("z"), kv.MaxBoundBytes),
		MinSeq: 1, MaxSeq: kv.MaxSeq, Entries: 5, Keys: 4, Deletes: 3, RawBytes: 1 << 40, Spans: 2,
	}
}

func TestPropertiesOutliveTheirBuffer(t *testing.T) {
	data := AppendProperties(nil, properties())
	d := Decoder{Rest: data}
	got := d.Properties()
	clear(data)
	require.False(t, d.Failed)
	require.Equal(t, properties(), got)
}

func TestImpossiblePropertiesAreRefused(t *testing.T) {
	for name, spoil := range map[string]func(*kv.Properties){
		"long key":         func(p *kv.Properties) { p.Largest = append(p.Largest, 0) },
		"keys reversed":    func(p *kv.Properties) { p.Smallest, p.Largest = p.Largest, p.Smallest },
		"seqs reversed":    func(p *kv.Properties) { p.MinSeq, p.MaxSeq = p.MaxSeq, p.MinSeq },
		"seq too high":     func(p *kv.Properties) { p.MaxSeq++ },
		"no keys or spans": func(p *kv.Properties) { p.Keys, p.Spans = 0, 0 },
		"seq zero":         func(p *kv.Properties) { p.MinSeq = 0 },
		"too many keys":    func(p *kv.Properties) { p.Keys = p.Entries + 1 },
		"too many deletes": func(p *kv.Properties) { p.Deletes = p.Entries + 1 },
		"negative size":    func(p *kv.Properties) { p.RawBytes = -1 },
	} {
		p := properties()
		spoil(&p)
		d := Decoder{Rest: AppendProperties(nil, p)}
		d.Properties()
		require.True(t, d.Failed, name)
	}
}

func TestWindowShowsTheFileFromAnyOffset(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	data, rng := make([]byte, 3*windowBytes+17), rand.New(random)
	_, _ = random.Read(data)
	w := Window{Source: source(data), Size: int64(len(data))}
	for range 500 {
		offset, n := rng.IntN(len(data)), rng.IntN(1<<rng.IntN(21))
		got := w.From(int64(offset), n)
		require.GreaterOrEqual(t, len(got), min(n, len(data)-offset))
		require.True(t, bytes.HasPrefix(data[offset:], got), "%d bytes at %d", n, offset)
	}
	require.NoError(t, w.Err)
}

func TestWindowKeepsItsFirstError(t *testing.T) {
	w := Window{Source: Source{File: faultyFile{}}, Size: 2 * windowBytes}
	w.From(0, 1)
	w.File = bytes.NewReader(make([]byte, w.Size))
	w.From(windowBytes, 1)
	require.ErrorIs(t, w.Err, errDisk)
}
