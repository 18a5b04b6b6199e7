//go:build race

package offheap

const regionsAreOnTheHeap = true
