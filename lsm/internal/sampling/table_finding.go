package sampling

import "math"

// This file turns the sample of a table into an estimate, and into a measure of its error.

func (s *tableSource) finding() finding {
	f := finding{live: Amount{s.liveKeys.sum, s.liveBytes.sum}, variance: s.probeVariance}
	if !s.everyBlock {
		f.variance = Amount{s.liveKeys.variance, s.liveBytes.variance}
		f.unseen = s.unseen()
		if s.whole {
			f.live = s.calibrated(f.live)
		}
	}
	if !s.everyBlock || !s.everyEntry {
		// Probes that all found the same show no variance, but one more might differ.
		f.variance = f.variance.plus(s.hidden.times(1 / max(s.probed, 1)).squared())
	}
	return finding{f.live.times(s.weight), f.variance.times(s.weight * s.weight), f.unseen.times(s.weight)}
}

// expansion returns how many bytes of value a stored byte of a value file holds,
// by this sample or else by those of all the tables.
func (s *tableSource) expansion() float64 {
	switch e := s.estimator; {
	case s.inside.pointedBytes.sum > 0:
		return s.valueBytes / s.inside.pointedBytes.sum
	case e.valueStoredBytes > 0:
		return e.valueBytes / e.valueStoredBytes
	}
	return 1
}

// calibrated scales the estimate for a whole table to the manifest's totals.
func (s *tableSource) calibrated(live Amount) Amount {
	t := s.table.Tables[0]
	known := Amount{float64(t.Entries), float64(t.RawBytes) + float64(pointedBytes(t))*s.expansion()}
	sampled := Amount{s.inside.entries.sum, s.inside.rawBytes.sum + s.valueBytes}
	return Amount{live.Keys * known.Keys / max(sampled.Keys, 1), live.Bytes * known.Bytes / max(sampled.Bytes, 1)}
}

// unseen returns how far the manifest's totals exceed what the sample accounts for.
func (s *tableSource) unseen() Amount {
	// shortfall returns how far a known total exceeds its estimate, plus sigmas standard
	// errors. For entries and their bytes, only a shortfall beyond the noise counts.
	shortfall := func(known int64, inside, outside series, sigmas float64) float64 {
		return max(float64(known)-inside.sum-outside.sum+sigmas*math.Sqrt(inside.variance+outside.variance), 0)
	}
	t := s.table.Tables[0]
	unseen := Amount{
		Keys:  shortfall(t.Entries, s.inside.entries, s.outside.entries, -2),
		Bytes: shortfall(t.RawBytes, s.inside.rawBytes, s.outside.rawBytes, -2),
	}

	// A single pointer can outweigh the rest of the range, so here the noise counts
	// against the sample. It can have missed only a few of the largest values for
	// each block that a sampled one stands for.
	pointed := shortfall(pointedBytes(t), s.inside.pointedBytes, s.outside.pointedBytes, +1)
	const missedPerBlock = 3
	pointed = min(pointed, missedPerBlock*s.blockWeight*float64(t.LargestValue))
	if 2*s.inside.pointedBytes.sum < pointed {
		// The sample has seen too little of the values to say how the rest compress.
		unseen.Bytes += pointed * s.estimator.unseenExpansion()
	} else {
		unseen.Bytes += pointed * s.expansion()
	}
	switch {
	case s.estimator.blocksInRange <= smallRangeBlocks:
		// Any pointer may be to a huge run of zeros, and here it is cheap to make sure.
		unseen.Bytes += float64(t.LargestValue) * zeroExpansion
	case 2*max(s.inside.largestValue, s.outside.largestValue) < t.LargestValue:
		// The sample has seen nothing like the table's largest value.
		unseen.Bytes += float64(t.LargestValue) * s.estimator.unseenExpansion()
	}
	return unseen
}

// unseenExpansion returns how far values that are unlike any in the samples may
// expand. It assumes the worst, unless the sampled values compress ordinarily.
func (e *Estimator) unseenExpansion() float64 {
	if e.valueBytes < textExpansion*e.valueStoredBytes {
		return textExpansion
	}
	return zeroExpansion
}
