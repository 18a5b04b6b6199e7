package workload

import "time"

const maxSamples = 240

// A timeline records a count over time in bounded memory. Whenever it is full, it drops
// every other mark and doubles its sampling interval.
type timeline struct {
	marks     []mark
	halvings  uint
	additions uint64
}

type mark struct {
	at  time.Duration
	ops int64
}

func (t *timeline) add(at time.Duration, ops int64) {
	t.additions++
	if t.additions%(1<<t.halvings) != 0 {
		return
	}
	t.marks = append(t.marks, mark{at, ops})
	if len(t.marks) < maxSamples {
		return
	}
	for i := range maxSamples / 2 {
		t.marks[i] = t.marks[2*i+1]
	}
	t.marks = t.marks[:maxSamples/2]
	t.halvings++
}

// samples returns the rate in each interval up to end. An interval too short to give a
// steady rate is merged with its neighbour.
func (t *timeline) samples(end mark) []Sample {
	var samples []Sample
	var last mark
	emit := func(m mark) {
		samples = append(samples, Sample{m.at.Seconds(), perSecond(m.ops-last.ops, m.at-last.at)})
		last = m
	}
	for _, m := range t.marks {
		if min(m.at-last.at, end.at-m.at) >= sampleInterval/2 {
			emit(m)
		}
	}
	emit(end)
	return samples
}

func perSecond(n int64, d time.Duration) float64 { return float64(n) / max(d, 1).Seconds() }
