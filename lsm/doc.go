// Package lsm is varve's embedded, ordered key-value store.
//
// Open a directory, then Put, Get and Delete keys, Write a Batch of changes
// atomically, and walk a Range with an Iterator. Keys sort as bytes, and may
// expire. A Snapshot keeps one moment of the store readable, Update runs a
// serializable transaction, and a Loader takes in data of any size at once.
//
// By default a write is on disk when it returns; see SyncMode for the faster
// choices. Nothing else needs tuning: every size follows from one memory budget.
//
// No method keeps or changes a slice that it is given. Damage to a file is
// reported as ErrCorrupt, never as a wrong answer.
package lsm
