package readers

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/varve/varve/kv"
)

func (l *Snapshots) at(seq uint64, now int64) *Snapshot {
	s := new(Snapshot)
	l.Add(s, func() (uint64, int64) { return seq, now })
	return s
}

func (l *Snapshots) glance(now int64) Horizon {
	h, done := l.Horizon(now)
	done()
	return h
}

func TestHorizonKeepsWhatEachOpenSnapshotSees(t *testing.T) {
	var l Snapshots
	a, b, c, d := l.at(1, 10), l.at(5, 20), l.at(5, 30), l.at(9, 40)
	b.OfTxn, d.OfTxn = true, true
	assert.Equal(t, Horizon{[]uint64{1, 5, 9}, 10, 5}, l.glance(50))
	assert.Equal(t, []bool{false, true, false}, []bool{l.Remove(b), l.Remove(a), l.Remove(d)})
	assert.Equal(t, Horizon{[]uint64{5}, 30, kv.MaxSeq}, l.glance(50))
	assert.EqualValues(t, 5, l.OldestSeq())
	assert.True(t, l.Remove(c))
	assert.EqualValues(t, uint64(kv.MaxSeq), l.OldestSeq())
	assert.Equal(t, uint64(kv.MaxSeq), l.glance(50).OldestSeq())
}

func TestClockThatStepsBackShowsNothingThatAMergeIsDropping(t *testing.T) {
	var l Snapshots
	_, done := l.Horizon(100)
	assert.EqualValues(t, 100, l.at(1, 60).Now)
	done()
	assert.EqualValues(t, 60, l.at(1, 60).Now)
}

func TestIteratorsLeaveInAnyOrder(t *testing.T) {
	var l Iterators[int64]
	var its [4]Iterator[int64]
	for i := range its {
		l.Add(&its[i], int64(i))
	}
	its[0].Remove()
	its[3].Remove()
	var left []int64
	l.Each(func(since int64) { left = append(left, since) })
	assert.ElementsMatch(t, []int64{1, 2}, left)
}
