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
	// Status returns the state for INFO, the metrics and the health check.
	Status() Status
	// EstimateKeys returns about how many keys there are.
	EstimateKeys() (int64, error)
}

// A Session is one client's access to a Backend, and holds that client's watch. Only one
// goroutine may use it.
type Session interface {
	// Run answers the first steps of r: perhaps all of them, and perhaps none, and the
	// caller runs the rest again. If guarded is set, r is a transaction that is aborted
	// when the session's watch has been lost. After an error nothing has been answered,
	// and the error is the reply to every command.
	Run(r *Request, guarded bool) error
	// Watch adds keys to the session's watch.
	Watch(keys [][]byte) error
	// Unwatch ends the watch.
	Unwatch()
	// Close ends the watch and the session.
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
