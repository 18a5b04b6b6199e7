package manifest

import (
	"bytes"
	"errors"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

func sample() *Version {
	v := &Version{
		NextNumber: 13, FlushedSeq: 300,
		Logs:   []File{file(7), {Number: 8, ID: 88}},
		Level0: []*Table{table(5, 3, 9), table(4, 0, 5)},
		Deeper: [Levels]Run{Levels - 1: {table(2, 0, 0), table(1, 1, 9)}},
	}
	flushed, loaded := v.Level0, v.Deeper[Levels-1]
	flushed[0].Garbage = Garbage{DeadBytes: 3, Expiring: []Expiry{{At: -7}, {At: 20, Bytes: 5}, {At: kv.Never - 1, Bytes: 6}}}
	flushed[0].Values, flushed[0].LargestValue = []ValueFile{{file(10), 4}, {file(11), 9}}, 9
	flushed[1].Properties = kv.Properties{Smallest: key(0), Largest: key(5), MinSeq: 1, MaxSeq: 1, Spans: 2}
	flushed[1].HiddenBytes = 1 << 40
	loaded[1].Values, loaded[1].LargestValue = []ValueFile{{file(10), 30}}, 10
	loaded[0].Receipt, loaded[1].Receipt = file(12), file(12)
	return v
}

func read(data []byte) (*Version, error) {
	return Read(bytes.NewReader(data), int64(len(data)), "manifest")
}

func mustRead(t *testing.T, data []byte) *Version {
	t.Helper()
	v, err := read(data)
	require.NoError(t, err)
	return v
}

// requireSameVersion takes an empty list and a nil one for the same.
func requireSameVersion(t *testing.T, want, got *Version) {
	t.Helper()
	tidy := func(v Version) Version {
		v.Logs, v.Level0 = append([]File{}, v.Logs...), append([]*Table{}, v.Level0...)
		for level, run := range v.Deeper {
			v.Deeper[level] = append(Run{}, run...)
		}
		return v
	}
	require.Equal(t, tidy(*want), tidy(*got))
}

func recordOf(v *Version) []byte { return v.Encode()[wire.HeaderBytes:] }

// seal makes a manifest of any record, as docs/formats.md says to.
func seal(record []byte) []byte {
	const id = 77
	head := wire.Header{ID: id, Fields: [2]uint64{uint64(len(record)), uint64(wire.Checksum(wire.Place(id, 40), record))}}
	return append(wire.Format{Magic: "varveMAN", Version: 1}.AppendHeader(nil, head), record...)
}

// tableField returns the field of table 6, with extra at the end of its record.
func tableField(level byte, extra []byte) []byte {
	t := table(6, 20, 21)
	record := wire.AppendField(appendFile(nil, tagFile, t.File), tagSummary, wire.AppendProperties([]byte{level}, t.Properties))
	return wire.AppendField(nil, tagTable, append(record, extra...))
}

func TestManifestHasTheDocumentedLayout(t *testing.T) {
	record := "\x01\x02" + "\x09\x64" +
		"\x02\x05" + "\x01\x03\x08\x58\x00" +
		"\x03\x13" + "\x01\x03\x02\x16\x66" + "\x02\x0c\x06\x01\x03\x01\x04\x01\x09\x05\x04\x03\x46\x00"
	deep := table(2, 3, 4)
	deep.ID = 22
	v := &Version{NextNumber: 9, FlushedSeq: 100, Logs: []File{{Number: 8, ID: 88}}, Deeper: [Levels]Run{6: {deep}}}
	require.Equal(t, record, string(recordOf(v)))
	require.Equal(t, v, mustRead(t, seal([]byte(record))))
}

func TestGarbageValuesAndIngestRecordHaveTheDocumentedLayout(t *testing.T) {
	record := "\x01\x02" + "\x09\x00" +
		"\x04\x05" + "\x01\x03\x03\x21\x7f" +
		"\x03\x25" + "\x01\x03\x02\x16\x66" + "\x02\x0c\x00\x01\x03\x01\x04\x01\x09\x05\x04\x03\x46\x07" +
		"\x03\x05\x0a\x0b\x01\x0c\x0d" + "\x04\x04\x0e\x01\x03\x0f" + "\x05\x03\x04\x2c\x28"
	all := table(2, 3, 4)
	all.ID, all.Spans, all.Receipt = 22, 7, File{Number: 4, ID: 44, Size: 40}
	all.Garbage = Garbage{DeadBytes: 10, HiddenBytes: 11, Expiring: []Expiry{{At: 12, Bytes: 13}}}
	all.LargestValue, all.Values = 14, []ValueFile{{File{Number: 3, ID: 33, Size: 127}, 15}}
	v := &Version{NextNumber: 9, Level0: []*Table{all}}
	require.Equal(t, record, string(recordOf(v)))
	require.Equal(t, v, mustRead(t, seal([]byte(record))))
}

func TestAnyBadBitOrWrongLengthIsDamage(t *testing.T) {
	good := sample().Encode()
	require.Equal(t, sample(), mustRead(t, good))
	for bit := range 8 * len(good) {
		bad := bytes.Clone(good)
		bad[bit/8] ^= 1 << (bit % 8)
		for _, data := range [][]byte{bad, good[:bit/8], append(bytes.Clone(good), byte(bit))} {
			_, err := read(data)
			require.ErrorIs(t, err, kv.ErrCorrupt, "bit %d", bit)
		}
	}
}

func TestUnknownFieldIsSkippedIfOptionalAndOtherwiseANewerFormat(t *testing.T) {
	for name, wrap := range map[string]func(field []byte) []byte{
		"of the store": func(field []byte) []byte { return field },
		"of a table":   func(field []byte) []byte { return tableField(0, field) },
		"of a log": func(field []byte) []byte {
			return wire.AppendField(nil, tagLog, append(appendFile(nil, tagFile, file(6)), field...))
		},
	} {
		with := func(field []byte) []byte { return seal(slices.Concat(wrap(field), recordOf(sample()))) }
		optional := with(wire.AppendField(nil, 1000, []byte("hint")))
		require.Equal(t, mustRead(t, with(nil)), mustRead(t, optional), name)

		_, err := read(with(wire.AppendField(nil, wire.OptionalTags-1, []byte("cipher"))))
		require.ErrorIs(t, err, kv.ErrNewerFormat, name)
		require.NotErrorIs(t, err, kv.ErrCorrupt, name)
	}
	newer := wire.Format{Magic: format.Magic, Version: format.Version + 1}
	_, err := read(newer.AppendHeader(nil, wire.Header{ID: 1}))
	require.ErrorIs(t, err, kv.ErrNewerFormat)
}

func TestBytesAtTheEndOfAKnownFieldAreIgnored(t *testing.T) {
	v := mustRead(t, seal(wire.AppendField(nil, tagCounters, wire.AppendUvarints(nil, 9, 300, 12345))))
	require.Equal(t, &Version{NextNumber: 9, FlushedSeq: 300}, v)
}

func TestImpossibleVersionIsDamageDespiteItsChecksum(t *testing.T) {
	spoiled := func(spoil func(*Version)) []byte {
		v := sample()
		spoil(v)
		return recordOf(v)
	}
	for name, record := range map[string][]byte{
		"number used twice":        spoiled(func(v *Version) { v.Logs[0].Number = 5 }),
		"number not yet given":     spoiled(func(v *Version) { v.NextNumber = 12 }),
		"no id":                    spoiled(func(v *Version) { v.Level0[0].ID = 0 }),
		"negative size":            spoiled(func(v *Version) { v.Logs[0].Size = -1 }),
		"seq too high":             spoiled(func(v *Version) { v.FlushedSeq = kv.MaxSeq + 1 }),
		"shared key":               spoiled(func(v *Version) { v.Deeper[1] = Run{table(3, 1, 2), table(6, 2, 3)} }),
		"out of order":             spoiled(func(v *Version) { slices.Reverse(v.Deeper[Levels-1]) }),
		"value file is a table":    spoiled(func(v *Version) { v.Level0[0].Values[1].File = file(4) }),
		"two receipts, one number": spoiled(func(v *Version) { v.Deeper[Levels-1][0].Receipt.ID++ }),
		"unlisted value file":      append(recordOf(sample()), tableField(0, wire.AppendField(nil, tagPointers, []byte{1, 1, 3, 1}))...),
		"ingest record, no id":     append(recordOf(sample()), tableField(0, appendFile(nil, tagIngestRecord, File{Number: 3}))...),
		"endless expiries":         append(recordOf(sample()), tableField(0, wire.AppendField(nil, tagGarbage, wire.AppendUvarints(nil, 0, 0, 1<<60)))...),
		"no such level":            append(recordOf(sample()), tableField(Levels, nil)...),
		"no properties":            wire.AppendField(recordOf(sample()), tagTable, appendFile(nil, tagFile, file(6))),
		"field cut short":          append(recordOf(sample()), tagLog, 5),
	} {
		_, err := read(seal(record))
		require.ErrorIs(t, err, kv.ErrCorrupt, name)
	}
}

// FuzzRead seals each input with a valid header and checksum.
func FuzzRead(f *testing.F) {
	f.Add(recordOf(new(Version)))
	f.Add(recordOf(sample()))
	f.Add(append(recordOf(sample()), tableField(3, wire.AppendField(nil, 1000, []byte("hint")))...))
	f.Fuzz(func(t *testing.T, record []byte) {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		v, err := read(seal(record))
		runtime.ReadMemStats(&after)
		require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(4<<20+512*len(record)))
		if err != nil {
			require.True(t, errors.Is(err, kv.ErrCorrupt) || errors.Is(err, kv.ErrNewerFormat), err)
			return
		}
		for _, table := range v.Tables {
			if len(table.Values) == 0 {
				table.LargestValue = 0 // it means nothing, and is not written
			}
		}
		requireSameVersion(t, v, mustRead(t, v.Encode()))
		_, err = v.Apply(Edit{})
		require.NoError(t, err)
		for _, run := range v.Runs() {
			for i, table := range run {
				require.Equal(t, run[i:i+1], run.Overlapping(table.Smallest, table.Largest))
			}
		}
	})
}
