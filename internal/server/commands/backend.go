package commands

import (
	"context"

	"github.com/varve/varve/lsm"
)

// A Backend holds the data: a single store, or a member of a cluster.
type Backend interface {
	// Connect starts the session of one client.
	Connect() Session
	// Backup copies the clients' keys to a new store.
	Backup(ctx context.Context, dir string) error
	Status() Status
	// EstimateKeys returns about how many keys there are.
	EstimateKeys() (int64, error)
}

// A Session serves one goroutine.
type Session interface {
	// Run answers some or none of r, under the watch if there is one and guarded is
	// set. An error answers nothing, and is the reply to all.
	Run(r *Request, guarded bool) error
	Watch(keys [][]byte) error
	Unwatch()
	Close()
}

// A Status is the state of a Backend.
type Status struct {
	Store         lsm.Stats
	FailedCommits int64
	Problem       error          // why it cannot serve in full, or nil
	Cluster       *ClusterStatus // nil for a single store
}

// A ClusterStatus is a member's view of its cluster.
type ClusterStatus struct {
	Node    string `json:"node"`
	Role    string `json:"role"`
	Leader  string `json:"leader"`
	Term    uint64 `json:"term"`
	Applied uint64 `json:"applied"`
	// Lag is how many of the entries that the leader is known to have committed
	// are not applied here.
	Lag uint64 `json:"lag"`
}
