package compaction

import (
	"bytes"
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

func valueFile(number uint64, size, live int64) manifest.ValueFile {
	return manifest.ValueFile{File: manifest.File{Number: number, ID: number, Size: size + values.OverheadBytes}, LiveBytes: live}
}

func pointing(key string, files ...manifest.ValueFile) sketch {
	return sketch{level: bottom, from: key, to: key, values: files}
}

func TestGarbageIsCollectedSoonerInEachMood(t *testing.T) {
	const never, now, oldestSeq = Cramped + 1, 50, 100
	expiring := func(at int64) []sketch {
		return row(1, sketch{level: 6, expiring: []manifest.Expiry{{At: at, Bytes: 500}}})
	}
	hiding := func(s sketch) []sketch {
		s.level, s.from, s.to, s.hidden = 5, "a", "z", 50_000
		return []sketch{s, base(100_000)}
	}
	for _, c := range []struct {
		name   string
		tables []sketch
		from   Mood
		want   string
	}{
		{name: "what has expired", tables: expiring(now), want: "merge [1] to 6"},
		{name: "what has yet to expire", tables: expiring(now + 1), from: never},
		{name: "what a range delete hides", tables: hiding(sketch{spans: 1}), want: "merge [1] [2] to 6"},
		{name: "what it hides, but not from a snapshot", tables: hiding(sketch{spans: 1, maxSeq: oldestSeq + 1}), from: never},
		{name: "a value file that is all in use", tables: []sketch{pointing("a", valueFile(90, 9000, 9000))}, from: never},
		{
			name: "a few dead values", tables: []sketch{pointing("a", valueFile(90, 9000, 8500))},
			from: Cramped, want: "merge [1] to 6, emptying [90]",
		},
		{
			name: "some dead values", tables: []sketch{pointing("a", valueFile(90, 9000, 7000))},
			from: Idle, want: "merge [1] to 6, emptying [90]",
		},
		{
			name: "the deadest file, through the tables that point into it",
			tables: []sketch{
				pointing("a", valueFile(90, 9000, 5000)), pointing("b", valueFile(91, 9000, 500)), pointing("c", valueFile(91, 9000, 500)),
			},
			want: "merge [2 3] to 6, emptying [91]",
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			for mood := Busy; mood < never; mood++ {
				p, want := policy(mood), c.want
				if p.Now, p.OldestSeq = now, oldestSeq; mood < c.from {
					want = "nothing"
				}
				require.Equal(t, want, describe(Pick(version(t, c.tables...), p)), "mood %d", mood)
			}
		})
	}
}

func TestTheTableThatYieldsMostForItsSizeIsCollectedFirst(t *testing.T) {
	v := version(t, sketch{level: 6, from: "a", to: "b", size: 9000, deletes: 4000}, sketch{level: 6, from: "c", to: "d", deletes: 900})
	require.Equal(t, "merge [2] to 6", describe(Pick(v, policy(Busy))))
}

func TestValuesScatteredOverManyFilesAreGathered(t *testing.T) {
	var files []manifest.ValueFile
	for i := range int64(128) {
		files = append(files, valueFile(uint64(100+i), 200-i, 200-i))
	}
	p := policy(Busy)
	p.ValueFileBytes = 8000
	require.Nil(t, Pick(version(t, pointing("a", files[1:]...)), p))
	job := Pick(version(t, pointing("a", files...)), p)
	require.Len(t, job.Evacuate, 112)
	require.Equal(t, uint64(116), slices.Min(slices.Collect(maps.Keys(job.Evacuate))), "the largest shares are spared")
}

// enrich may make a put expire, or point to a value that is in no file yet.
func (tr *tree) enrich(e *kv.Entry) {
	if tr.rng.IntN(2) == 0 {
		e.Kind, e.Value = kv.Pointer, values.Pointer{Stored: 50 + tr.rng.Int64N(400)}.Append(nil)
	}
	if tr.rng.IntN(3) == 0 {
		e.Kind, e.Value = e.Kind+1, append(kv.AppendExpiry(nil, tr.now+tr.rng.Int64N(60)), e.Value...)
	}
}

// separateValues stores a table's new and evacuated values, and returns what it points to.
func (tr *tree) separateValues(entries []kv.Entry, evacuate map[uint64]bool) (files []manifest.ValueFile) {
	var file *manifest.File
	live := map[uint64]int64{}
	for i, e := range entries {
		if !e.Kind.IsPointer() {
			continue
		}
		p := values.PointerOf(&e)
		if p.File == 0 || evacuate[p.File] {
			if number := uint64(len(tr.contents)); file == nil || file.Size+p.Stored > treeValueFileBytes {
				file = &manifest.File{Number: number, ID: number, Size: values.OverheadBytes}
				tr.valueFiles[number], tr.contents = file, append(tr.contents, nil)
			}
			p.File, file.Size = file.Number, file.Size+p.Stored
			entries[i].Value = p.Append(bytes.Clone(e.Value[:len(e.Value)-len(e.Payload())]))
		}
		live[p.File] += p.Stored
	}
	for number, n := range live {
		files = append(files, manifest.ValueFile{File: *tr.valueFiles[number], LiveBytes: n})
	}
	slices.SortFunc(files, func(a, b manifest.ValueFile) int { return cmp.Compare(a.Number, b.Number) })
	return files
}

func weight(e *kv.Entry) int64 {
	n := int64(len(e.Key) + len(e.Value) + 8)
	if e.Kind.IsPointer() {
		n += values.PointerOf(e).Stored
	}
	return n
}

// garbage works out exactly what the engine estimates.
func (tr *tree) garbage(entries []kv.Entry, older []manifest.Run) (g manifest.Garbage) {
	for i, e := range entries {
		newKey := i == 0 || !bytes.Equal(entries[i-1].Key, e.Key)
		if hidden := tr.find(older, e.Key, kv.MaxSeq); newKey && hidden != nil {
			g.HiddenBytes += weight(hidden)
		}
		if !newKey || e.Kind == kv.Delete {
			g.DeadBytes += weight(&e)
		} else if e.Kind.Expires() {
			g.Expiring = append(g.Expiring, manifest.Expiry{At: e.Expiry(), Bytes: weight(&e)})
		}
	}
	slices.SortFunc(g.Expiring, func(a, b manifest.Expiry) int { return cmp.Compare(a.At, b.At) })
	return g
}

// deadShare returns how much of the files no reader needs, given no snapshot.
func (tr *tree) deadShare() float64 {
	live := int64(len(tr.v.ValueFiles())) * values.OverheadBytes
	for _, versions := range tr.history {
		if versions[0].Live(tr.now) {
			live += weight(tr.find(tr.v.Runs(), versions[0].Key, kv.MaxSeq))
		}
	}
	all := Count(tr.v, Policy{}).Bytes
	return float64(all-live) / float64(max(all, 1))
}

func TestCollectingComesToAnEndWithLittleGarbageLeft(t *testing.T) {
	seeds.Each(t, 9, func(t *testing.T, rng *rand.Rand) {
		tr := newTree(t, rng)
		tr.rich = true
		for round, deletePercent := range []int{0, 10, 50, 90, 0, 10} {
			tr.churn(25, deletePercent)
			mood := Mood(rng.IntN(3))
			tr.settle(mood)
			tr.snapshots, tr.now = nil, tr.now+rng.Int64N(30)
			if round < 5 {
				tr.settle(mood)
				require.LessOrEqual(t, tr.deadShare(), maxGarbageShare[mood], "mood %d", mood)
			}
		}
		r := Request{Seq: tr.seq, FirstNew: tr.v.NextNumber}
		tr.finish(func() *Job { return PickRange(tr.v, tr.policy(Busy), r) })
		require.Less(t, tr.deadShare(), 0.05)
	})
}

func TestBytesCountAsExpiredFromTheirTimeOn(t *testing.T) {
	table := new(manifest.Table)
	table.Expiring = []manifest.Expiry{{At: 10}, {At: 20, Bytes: 5}, {At: 30, Bytes: 6}}
	for now, want := range map[int64]int64{9: 0, 10: 0, 19: 0, 20: 5, 30: 11} {
		require.Equal(t, want, expiredBytes(table, now))
		require.Equal(t, now >= 10, hasExpired(table, now))
	}
	require.False(t, hasExpired(new(manifest.Table), kv.Never))
}
