package sstable

import (
	"github.com/varve/varve/internal/base/cache"
	"github.com/varve/varve/internal/base/meter"
)

// A Cache keeps the filters, indexes and often-read blocks of any number of
// tables, outside the Go heap, and counts what their readers do.
type Cache cache.Cache

// NewCache returns a cache that takes at most size bytes, or 256 KiB if that is more.
func NewCache(size int64) (*Cache, error) {
	c, err := cache.New(size)
	return (*Cache)(c), err
}

func (c *Cache) pages() *cache.Cache { return (*cache.Cache)(c) }

// Bytes returns the memory taken so far.
func (c *Cache) Bytes() int64 { return c.pages().Bytes() }

// CacheStats count the work of readers.
type CacheStats struct {
	Hits, Misses int64 // of data blocks
	// Of the lookups for a key that a table lacks, FilterHits counts those that its Bloom
	// filter stopped, and FilterMisses counts the false positives.
	FilterHits, FilterMisses int64
}

// Stats returns the counts so far.
func (c *Cache) Stats() CacheStats {
	n := c.pages().Meter().Total()
	return CacheStats{n[meter.CacheHits], n[meter.CacheMisses], n[meter.FilterHits], n[meter.FilterMisses]}
}

// Close frees the memory. Readers carry on without it.
func (c *Cache) Close() { c.pages().Close() }
