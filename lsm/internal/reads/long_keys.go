package reads

import "github.com/varve/varve/lsm/internal/versions"

// longKeyBytes is the length from which keys make the buffers of a read too large to keep
// one set of them for each core. A scan of the longest keys takes half a megabyte a run.
const longKeyBytes = 1 << 10

// expectsLongKeys guesses whether a scan of [start, end) will meet long keys. It costs
// only memory or a little time if it is wrong, so it looks at one table of each run. That
// table's entries can be long only by their keys, since long values lie in value files.
func expectsLongKeys(v *versions.View, start, end []byte) bool {
	for _, run := range v.Runs {
		if len(run.Run) > 0 && run.Run[0].RawBytes > run.Run[0].Entries*longKeyBytes {
			return true
		}
	}
	return max(len(start), len(end)) >= longKeyBytes
}
