// Package commands implements the commands of Redis 7 on a store. It knows nothing of
// sockets: package server parses what a connection sends, and gives each command to that
// connection's Client, which calls back through the Conn and Server interfaces.
//
// Every command is a row of one table. A Client answers the commands that concern only
// itself, such as HELLO and MULTI, and gathers the others into a Request for the Backend.
// The Backend runs the request on a Store: at once if it is a single store, and by way
// of the Raft log if it is a member of a cluster.
package commands

import (
	"iter"
	"log/slog"
	"net"
	"sync/atomic"
	"time"
)

// Config is what the commands need to know of the server's configuration.
type Config struct {
	Backend   Backend
	Password  string // empty for none
	BackupDir string // empty to refuse BACKUP
	Logger    *slog.Logger
	Limits    Limits

	// INFO and CONFIG GET report these, and nothing else uses them.
	Version     string
	Sync        string // as Redis's appendfsync
	MemoryBytes int64
}

// Limits bound the memory that one client's transaction and watch can take.
type Limits struct {
	QueuedCommands int // between MULTI and EXEC
	WatchedKeys    int
	CommandBytes   int // of the queued commands, and also of the watched keys
	ReplyBytes     int // of the replies to queued commands that do not use the store

	// The server enforces these. INFO and CONFIG GET report them.
	Connections, ArgBytes int
}

// Server is what the commands ask of the owner of the connections. Any goroutine may
// call its methods.
type Server interface {
	// Addr returns the address on which the server listens.
	Addr() net.Addr
	// Clients returns the clients of the open connections, in any order.
	Clients() []*Client
	// Connections counts the connections.
	Connections() ConnectionCounts
	// ObserveLatency records how long the Backend took to answer a part of a pipeline.
	ObserveLatency(time.Duration)
}

// ConnectionCounts are the connections that are open now, and the totals since the start.
type ConnectionCounts struct{ Open, Accepted, Rejected int64 }

// A Service is the state that all the clients of one server share.
type Service struct {
	cfg     Config
	server  Server
	started time.Time

	received       []atomic.Int64 // by the command's number in the table
	wrongPasswords atomic.Int64
}

// NewService returns the service for a server's clients.
func NewService(cfg Config, server Server) *Service {
	return &Service{cfg: cfg, server: server, started: time.Now(), received: make([]atomic.Int64, len(table))}
}

// Received yields the name of every command, and how often clients have sent it.
func (s *Service) Received() iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		for i, cmd := range table {
			if !yield(cmd.name, s.received[i].Load()) {
				return
			}
		}
	}
}

// WrongPasswords returns how many attempts to authenticate have failed.
func (s *Service) WrongPasswords() int64 { return s.wrongPasswords.Load() }
