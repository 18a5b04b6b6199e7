package sstable

import (
	"math/rand/v2"

	"github.com/varve/varve/kv"
)

// SampleBlocks gives fn about n of the data blocks that may have keys in
// [start, end), in order and evenly spread, each with the number of blocks that it
// stands for. A nil end is unbounded. If there are no more than n such blocks, it
// gives each of them once, and reports true.
//
// The entries are all those of the block: every version, and any keys outside the
// range. They are valid until fn returns. The reads bypass the cache.
func (r *Reader) SampleBlocks(start, end []byte, n int, fn func(entries []kv.Entry, weight float64) error) (all bool, err error) {
	s := blockSampler{reader: r, start: start, end: end, fn: fn}
	if s.firstPage, err = s.findPage(r, start); err != nil {
		return false, err
	}
	s.lastPage = r.root.count() - 1
	if end != nil {
		page, err := s.findPage(r, end)
		if err != nil {
			return false, err
		}
		s.lastPage = min(page, s.lastPage)
	}
	n = max(n, 1)
	if s.lastPage-s.firstPage >= n {
		return false, s.samplePages(n)
	}
	return s.sampleBlocks(n)
}

// A blockSampler takes a stratified sample of blocks. It draws by a block's place in the
// index, since drawing by offset in the file would be biased against blocks that
// compress well. It cuts the range into equal strata and draws at random in each,
// because a fixed sampling interval could fall in step with a pattern in the data.
type blockSampler struct {
	fetcher
	reader              *Reader
	start, end          []byte
	firstPage, lastPage int // of the index, inclusive
	fn                  func(entries []kv.Entry, weight float64) error

	block  block
	loaded unpacked
}

// draw returns a random index below count, from the ith of n equal strata.
func draw(i, n, count int) int {
	return min(int((float64(i)+rand.Float64())*float64(count)/float64(n)), count-1)
}

// samplePages draws n index pages, and one block from each.
func (s *blockSampler) samplePages(n int) error {
	pages := s.lastPage - s.firstPage + 1
	for i := range n {
		page := s.firstPage + draw(i, n, pages)
		first, count, err := s.recordsInRange(page)
		if err != nil {
			return err
		}
		weight := float64(pages) / float64(n) * float64(count)
		if err := s.visit(position{page, first + rand.IntN(count)}, weight); err != nil {
			return err
		}
	}
	return nil
}

// sampleBlocks counts the blocks of every page, and draws up to n of them.
func (s *blockSampler) sampleBlocks(n int) (all bool, err error) {
	type records struct{ page, first, count int }
	var pages []records
	var blocks int
	for page := s.firstPage; page <= s.lastPage; page++ {
		first, count, err := s.recordsInRange(page)
		if err != nil {
			return false, err
		}
		pages = append(pages, records{page, first, count})
		blocks += count
	}

	all = blocks <= n
	n = min(n, blocks)
	passed := 0 // blocks in the pages before pages[0]
	for i := range n {
		chosen := i
		if !all {
			chosen = draw(i, n, blocks)
		}
		for chosen-passed >= pages[0].count {
			passed += pages[0].count
			pages = pages[1:]
		}
		at := position{pages[0].page, pages[0].first + chosen - passed}
		if err := s.visit(at, float64(blocks)/float64(n)); err != nil {
			return false, err
		}
	}
	return all, nil
}

// recordsInRange returns which records of an index page name blocks that may have
// keys in the range. It gives at least one.
func (s *blockSampler) recordsInRange(page int) (first, count int, err error) {
	x, err := s.fetchIndex(s.reader, page)
	if err != nil {
		return 0, 0, err
	}
	last := x.count() - 1
	if page == s.firstPage {
		first = min(x.search(s.start), last)
	}
	if page == s.lastPage && s.end != nil {
		last = max(min(x.search(s.end), last), first)
	}
	return first, last - first + 1, nil
}

// visit reads a block, and gives its entries to s.fn.
func (s *blockSampler) visit(at position, weight float64) error {
	x, err := s.fetchIndex(s.reader, at.page)
	if err != nil {
		return err
	}
	extent := x.extent(at.record)
	if err := s.fetchBlock(s.reader, at, extent, true, &s.block); err != nil {
		return err
	}
	if !s.loaded.unpackAll(&s.block) {
		return s.reader.malformedBlock(extent.Start)
	}
	return s.fn(s.loaded.entries, weight)
}
