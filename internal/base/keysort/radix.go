package keysort

import "math/bits"

// fewItems is the most items that get an insertion sort.
const fewItems = 24

// radixSort sorts items by their abbreviated keys, which differ only in the bits of differ.
// It deals them into buckets by the bits from the highest of those down, and then sorts
// each bucket.
func (s *sorter) radixSort(items []Item, differ uint64) {
	const manyItems = 512
	switch {
	case len(items) <= fewItems:
		insertionSort(items)
	case len(items) > len(s.scratch):
		s.sortInPlace(items, differ)
	case len(items) >= manyItems:
		var buckets [1 << 12]int32
		s.sortByCopying(items, differ, buckets[:])
	default:
		var buckets [1 << 8]int32
		s.sortByCopying(items, differ, buckets[:])
	}
}

// sortBucket is radixSort for items of which it is not known where they differ.
func (s *sorter) sortBucket(items []Item) {
	var differ uint64
	for i := range items {
		differ |= items[i].abbreviated ^ items[0].abbreviated
	}
	if differ != 0 {
		s.radixSort(items, differ)
	}
}

func insertionSort(items []Item) {
	for i := 1; i < len(items); i++ {
		item, j := items[i], i
		for ; j > 0 && items[j-1].abbreviated > item.abbreviated; j-- {
			items[j] = items[j-1]
		}
		items[j] = item
	}
}

// sortByCopying is radixSort for items that fit in the scratch. It has a bucket for each
// element of next, which is zeroed and has a power of two for its length. With about as
// many buckets as items, one insertion sort of the whole finishes the job.
func (s *sorter) sortByCopying(items []Item, differ uint64, next []int32) {
	mask := uint64(len(next) - 1)
	shift := uint(max(bits.Len64(differ)-bits.Len64(mask), 0)) & 63
	source := s.scratch[:len(items)]
	copy(source, items)
	for i := range source {
		next[source[i].abbreviated>>shift&mask]++
	}
	var sum, largest int32
	for b, count := range next {
		next[b] = sum
		sum += count
		largest = max(largest, count)
	}
	for i := range source {
		to := &next[source[i].abbreviated>>shift&mask]
		items[*to] = source[i]
		*to++
	}
	if largest > fewItems {
		// Each bucket now ends at its next.
		start := int32(0)
		for _, end := range next {
			if end-start > fewItems {
				s.sortBucket(items[start:end])
			}
			start = end
		}
	}
	insertionSort(items)
}

// sortInPlace is radixSort for any number of items, with 256 buckets.
func (s *sorter) sortInPlace(items []Item, differ uint64) {
	shift := uint(max(bits.Len64(differ)-8, 0)) & 63
	// Bucket b ends at ends[b], and next[b] is its first place that is not yet filled.
	var next, ends [256]int32
	for i := range items {
		ends[byte(items[i].abbreviated>>shift)]++
	}
	for b, sum := 0, int32(0); b < len(ends); b++ {
		next[b], sum = sum, sum+ends[b]
		ends[b] = sum
	}
	// Each swap puts one item in its bucket. Sweeping, in place of following a
	// cycle, keeps the swaps independent of each other.
	for unsorted := true; unsorted; {
		unsorted = false
		for b := range ends {
			for i := next[b]; i < ends[b]; i++ {
				to := &next[byte(items[i].abbreviated>>shift)]
				items[i], items[*to] = items[*to], items[i]
				*to++
			}
			unsorted = unsorted || next[b] < ends[b]
		}
	}
	start := int32(0)
	for _, end := range ends {
		s.sortBucket(items[start:end])
		start = end
	}
}
