package load

import "runtime"

// This file divides a Sorter's memory among its buffers, and then among its merges.

const (
	maxWorkers = 4
	// From longKeyBytes on, keys take more of a sort's memory than its fixed buffers do.
	longKeyBytes = 4 << 10
)

// workers returns how many goroutines may spill or merge at once.
func workers() int { return min(runtime.GOMAXPROCS(0), maxWorkers) }

func (s *Sorter) meanKeyBytes() int64 { return s.keyBytes / max(s.keys, 1) }

// bufferPlan returns the size of each buffer, and how many may be spilling while
// another fills. The first and last key of every spill stay in memory, so long keys
// take less memory in a few large buffers, even if those exceed MemoryBytes.
func (s *Sorter) bufferPlan() (size int64, spilling int) {
	const minKeysPerBuffer = 64
	size = min(s.MemoryBytes/int64(workers()+1), maxBufferBytes)
	if forKeys := minKeysPerBuffer * s.meanKeyBytes(); forKeys > size && s.meanKeyBytes() >= longKeyBytes {
		return forKeys, int(max(s.MemoryBytes/forKeys-1, 0))
	}
	return size, workers()
}

// mergePlan returns how many runs are merged at once, and by how many workers. Each worker
// has a cursor on every run. The fan-in has a floor even where that exceeds MemoryBytes,
// since a narrow merge needs many passes over the data.
func (s *Sorter) mergePlan() (fanIn, mergers int) {
	const usualMinFanIn, longKeyMinFanIn, maxFanIn = 24, 6, 256
	// A cursor holds a buffer to read ahead, and a block of unpacked keys.
	const readAheadBytes, keysPerCursor = 160 << 10, 32
	cursorBytes := readAheadBytes + keysPerCursor*s.meanKeyBytes()
	minFanIn := int64(usualMinFanIn)
	mergers = workers()
	if s.meanKeyBytes() >= longKeyBytes {
		// The cursors are large, so there are only as many workers as get a wide merge each.
		minFanIn = longKeyMinFanIn
		mergers = int(min(max(s.MemoryBytes/(usualMinFanIn*cursorBytes), 1), int64(mergers)))
	}
	return int(min(max(s.MemoryBytes/int64(mergers)/cursorBytes, minFanIn), maxFanIn)), mergers
}
