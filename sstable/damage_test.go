package sstable

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// salvage also returns the indexes of the entries that come after a damaged region.
func salvage(t *testing.T, data []byte) (saved model, afterDamage []int, result Salvaged) {
	saved = model{}
	result, err := Salvage(tableOf(data, nil), func(e *kv.Entry, afterGap bool) error {
		if afterGap {
			afterDamage = append(afterDamage, len(saved))
		}
		saved = append(saved, own(e))
		return nil
	})
	require.NoError(t, err)
	return saved, afterDamage, result
}

// frames follows the frames' lengths for as long as they stay in the file.
func frames(data []byte) (all []frame.Extent) {
	limit := int64(len(data) - wire.FooterBytes)
	for start := int64(wire.HeaderBytes); start+frame.HeaderBytes <= limit; {
		size, _, _ := frame.Header(data[start:])
		end := start + size
		if end > limit {
			break
		}
		all, start = append(all, frame.Extent{Start: start, End: end}), end
	}
	return all
}

func TestBadByteAnywhereIsFoundAndNeverGivesAWrongAnswer(t *testing.T) {
	for _, c := range compressions {
		// Each entry has a block to itself.
		m := numbered(3, c.blockPages()*pageBytes/2)
		good := write(t, c, m)
		blocks := frames(good)[:len(m)]
		for offset := 0; offset < len(good); offset++ {
			if bytes.HasPrefix(good[max(offset-50, 0):], bytes.Repeat(good[offset:offset+1], 100)) {
				continue // deep inside a value
			}
			bad := bytes.Clone(good)
			bad[offset] ^= 1 << (offset % 8)
			lost := slices.IndexFunc(blocks, func(x frame.Extent) bool { return x.Start <= int64(offset) && int64(offset) < x.End })
			requireSalvageLosesOnly(t, m, bad, lost)

			r, err := Open(tableOf(bad, nil))
			if err != nil {
				require.ErrorIs(t, err, kv.ErrCorrupt)
				continue
			}
			damage, err := verify(r)
			require.NoError(t, err)
			require.Len(t, damage, 1, "offset %d", offset)
			if lost >= 0 {
				require.Equal(t, &kv.CorruptError{File: testName, Offset: blocks[lost].Start, Reason: "checksum mismatch"}, damage[0])
			}
			if all, err := scan(r, kv.MaxSeq); err != nil {
				require.Equal(t, damage[0], err)
			} else {
				require.Equal(t, m, all)
			}
			for i := range m {
				if e, err := get(new(Lookup), r, m[i].Key, kv.MaxSeq); err != nil && (lost < 0 || lost == i) {
					require.Equal(t, damage[0], err)
				} else {
					requireEntry(t, &m[i], e, err)
				}
			}
		}
	}
}

// requireSalvageLosesOnly takes the index of the entry in a bad block, or -1.
func requireSalvageLosesOnly(t *testing.T, m model, data []byte, lost int) {
	id, _, err := Identify(tableOf(data, nil))
	require.NoError(t, err)
	require.Equal(t, uint64(testID), id)

	saved, afterDamage, result := salvage(t, data)
	require.True(t, result.Finished)
	if lost < 0 {
		require.Equal(t, m, saved)
		require.Empty(t, afterDamage)
		return
	}
	require.Equal(t, slices.Concat(m[:lost], m[lost+1:]), saved)
	if result.EndsInGap {
		afterDamage = append(afterDamage, len(saved))
	}
	require.Equal(t, []int{lost}, afterDamage)
}

func TestCutTableDoesNotOpenButItsWholeBlocksAreSalvaged(t *testing.T) {
	m := numbered(4, pageBytes/2)
	good := write(t, S2, m)
	all := frames(good)
	for n := range int64(len(good)) {
		_, err := Open(tableOf(good[:n], nil))
		require.ErrorIs(t, err, kv.ErrCorrupt)

		whole := len(slices.DeleteFunc(slices.Clone(all), func(x frame.Extent) bool { return x.End > n }))
		saved, afterDamage, result := salvage(t, good[:n])
		require.Equal(t, m[:min(whole, len(m))], saved)
		require.Empty(t, afterDamage)
		require.Equal(t, Salvaged{Finished: whole == len(all), EndsInGap: whole <= len(m)}, result)
	}
}

func TestIntactBytesInTheWrongPlaceAreDamage(t *testing.T) {
	data := write(t, None, numbered(3, pageBytes/2))
	sibling := tableOf(data, nil)
	sibling.ID++
	_, err := Open(sibling)
	require.ErrorIs(t, err, kv.ErrCorrupt)

	blocks := frames(data)
	copy(data[blocks[1].Start:blocks[1].End], data[blocks[0].Start:])
	_, err = scan(open(t, data, nil), kv.MaxSeq)
	require.Equal(t, &kv.CorruptError{File: testName, Offset: blocks[1].Start, Reason: "checksum mismatch"}, err)
}

func TestVerifyReadsTheFileAndNotTheCache(t *testing.T) {
	m := numbered(3, pageBytes/2)
	data := write(t, None, m)
	r := open(t, data, newCache(t))
	requireReadsAs(t, m, r, rand.New(rand.NewPCG(1, 0)), 1)
	for _, x := range frames(data)[:len(m)+1] { // the blocks and the filter
		data[x.End-1]++
	}
	damage, err := verify(r)
	require.NoError(t, err)
	require.Len(t, damage, len(m)+1)
}

func TestVerifyFindsPartsThatDisagreeDespiteTheirChecksums(t *testing.T) {
	first, second := blockOf(0, entry("a", 2, nil), entry("c", 9, nil)), blockOf(0, entry("e", 3, nil))
	indexOf := func(separators ...string) []byte {
		var b indexBuilder
		for i, x := range frames(parts{blocks: [][]byte{first, second}}.seal())[:2] {
			b.add([]byte(separators[i]), x)
		}
		return b.finish()
	}
	var spans spanBuilder
	for _, f := range []kv.Fragment{fragment("a", "b", 1), fragment("c", "d", 1)} {
		spans.add(f)
		spans.finishPage()
	}
	otherProperties := wire.AppendField(nil, tagSummary, wire.AppendProperties(nil, numbered(1, 1).properties()))
	for want, p := range map[string]parts{
		"entries are out of order":                   {blocks: [][]byte{second, first}},
		"a block disagrees with the one before":      {blocks: [][]byte{first, blockOf(0, entry("c", 3, nil))}},
		"range deletes are out of order":             {blocks: [][]byte{first}, spans: [][]byte{spans.pages[1], spans.pages[0]}},
		"the filter lacks a key":                     {blocks: [][]byte{first}, filter: make([]byte, 64)},
		"the index misses a key":                     {blocks: [][]byte{first, second}, page: indexOf("b", "e")},
		"the properties do not describe the entries": {blocks: [][]byte{first}, fields: otherProperties},
	} {
		damage, err := verify(open(t, p.seal(), nil))
		require.NoError(t, err)
		require.ErrorContains(t, append(damage, nil)[0], want)
	}
}

func TestUnknownFeatureIsANewerFormatUnlessItIsOptional(t *testing.T) {
	m := numbered(1, 1)
	blocks := [][]byte{blockOf(0, m...)}
	requireWhole(t, m, parts{blocks: blocks, fields: wire.AppendField(nil, 1000, []byte("hint"))}.seal())

	_, err := Open(tableOf(parts{blocks: blocks, fields: wire.AppendField(nil, wire.OptionalTags-1, nil)}.seal(), nil))
	require.ErrorIs(t, err, kv.ErrNewerFormat)

	_, err = scan(open(t, parts{blocks: blocks, label: new(Compression(15))}.seal(), nil), kv.MaxSeq)
	require.ErrorIs(t, err, kv.ErrNewerFormat)

	newer := wire.Format{Magic: format.Magic, Version: format.Version + 1}.AppendHeader(nil, wire.Header{ID: testID})
	_, err = Open(tableOf(newer, nil))
	require.ErrorIs(t, err, kv.ErrNewerFormat)
	_, _, err = Identify(tableOf(newer, nil))
	require.ErrorIs(t, err, kv.ErrNewerFormat)
}

func TestSmallFrameCannotAskForALargeBuffer(t *testing.T) {
	for _, c := range []Compression{S2, Zstd} {
		r := open(t, parts{blocks: [][]byte{wire.AppendUvarints(nil, kv.MaxValueBytes, 0)}, label: &c}.seal(), nil)
		var err error
		require.Less(t, allocatedBytes(func() { _, err = scan(r, kv.MaxSeq) }), uint64(4<<20))
		require.ErrorIs(t, err, kv.ErrCorrupt)
	}
}

func TestSalvageCrossesNoiseWithoutReadingItOverAndOver(t *testing.T) {
	const noiseBytes = 8 << 20
	noise := make([]byte, noiseBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	m := model{entry("large", 1, slices.Concat(noise[:maxValueBytes/2], make([]byte, maxValueBytes/2)))}
	for _, c := range compressions {
		var f frame.Maker
		table, d := onDisk(f.Append(noise, wire.Place(testID, noiseBytes), frame.Data, frame.Codec(c), blockOf(0, m...)), nil)
		var saved model
		_, err := Salvage(table, func(e *kv.Entry, _ bool) error {
			saved = append(saved, own(e))
			return nil
		})
		require.NoError(t, err)
		require.Equal(t, m, saved)
		require.Less(t, d.bytes, 4*table.Size)
	}
}
