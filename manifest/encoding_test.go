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
	return &Version{
		NextNumber: 9, FlushedSeq: 300,
		Logs:   []File{file(7), {Number: 8, ID: 88}},
		Level0: []*Table{table(5, 3, 9), table(4, 0, 5)},
		Deeper: [Levels]Run{Levels - 1: {table(2, 0, 0), table(1, 1, 9)}},
	}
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

func recordOf(v *Version) []byte { return v.Encode()[wire.StampBytes:] }

// seal makes a manifest of any record, as docs/formats.md says to.
func seal(record []byte) []byte {
	const id = 77
	stamp := wire.Stamp{ID: id, A: uint64(len(record)), B: uint64(wire.Checksum(wire.Place(id, 40), record))}
	return append(wire.Format{Magic: "varveMAN", Version: 1}.AppendStamp(nil, stamp), record...)
}

// tableField returns the field of table 6, with extra at the end of its record.
func tableField(level byte, extra []byte) []byte {
	t := table(6, 20, 21)
	record := wire.AppendField(appendFile(nil, tagFile, t.File), tagEntries, wire.AppendProperties([]byte{level}, t.Properties))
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
	_, err := read(newer.AppendStamp(nil, wire.Stamp{ID: 1}))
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
		"number used twice":    spoiled(func(v *Version) { v.Logs[0].Number = 5 }),
		"number not yet given": spoiled(func(v *Version) { v.NextNumber = 8 }),
		"no id":                spoiled(func(v *Version) { v.Level0[0].ID = 0 }),
		"negative size":        spoiled(func(v *Version) { v.Logs[0].Size = -1 }),
		"seq too high":         spoiled(func(v *Version) { v.FlushedSeq = kv.MaxSeq + 1 }),
		"shared key":           spoiled(func(v *Version) { v.Deeper[1] = Run{table(3, 1, 2), table(6, 2, 3)} }),
		"out of order":         spoiled(func(v *Version) { slices.Reverse(v.Deeper[Levels-1]) }),
		"no such level":        append(recordOf(sample()), tableField(Levels, nil)...),
		"no properties":        wire.AppendField(recordOf(sample()), tagTable, appendFile(nil, tagFile, file(6))),
		"field cut short":      append(recordOf(sample()), tagLog, 5),
	} {
		_, err := read(seal(record))
		require.ErrorIs(t, err, kv.ErrCorrupt, name)
	}
}

// FuzzRead seals each input with a valid stamp and checksum.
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
