//go:build !race

package offheap

const regionsAreOnTheHeap = false
