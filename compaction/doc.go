// Package compaction holds the decisions of leveled compaction: which tables to merge
// next, and which entries survive a merge. It touches no file, so the caller reads the
// inputs, writes the output and commits the result.
//
// [Pick] chooses a [Job] from a manifest.Version and a [Policy]. [Job.Slices] cuts the
// job into parts that can be committed one at a time. [Merge.Run] merges the entries of
// a part, drops those that no reader can see, and gives the rest to a [Sink]. Jobs that
// share no table and no range of a level may run at the same time: see [Policy.Running].
//
// Some terms are used throughout:
//
//   - A run is a list of tables in key order that share no key. Each level from 1 down
//     is one run, and level 0 is a stack of runs.
//   - The bottom is the last level. The base level is the one that level 0 is merged
//     into, and the levels between level 0 and it are empty.
//   - A snapshot stripe is the range of sequence numbers between two neighbouring
//     snapshots. No reader can tell apart the times of two writes in one stripe.
//   - Large values are kept in value files, and tables point to them. To evacuate a
//     value file is to copy its live values elsewhere, so that it can be deleted.
package compaction
