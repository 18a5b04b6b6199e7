package server

import (
	"crypto/tls"
	"log/slog"
	"time"

	"github.com/varve/varve/internal/server/commands"
	"github.com/varve/varve/internal/server/resp"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm"
)

// Config configures a Server.
type Config struct {
	Backend   commands.Backend
	Password  string      // empty for none
	TLS       *tls.Config // or nil
	BackupDir string      // empty to refuse BACKUP
	Logger    *slog.Logger
	Limits    Limits
	// INFO and CONFIG GET report these, and nothing else uses them.
	Version     string
	Sync        string // as Redis's appendfsync
	MemoryBytes int64
}

// Limits bound the resources that clients can take. A guest is a client that has not yet
// given the password.
type Limits struct {
	Client, Guest ClientLimits
	// QueuedCommands bounds a transaction, and WatchedKeys a watch. The bytes of
	// each are bounded as those of one command are.
	QueuedCommands, WatchedKeys int
	// GuestTime is how long a guest has to authenticate. StallTime is how long a client
	// that has ReplyBytes waiting may go without reading any, before it is dropped.
	GuestTime, StallTime time.Duration
	// DrainTime is how long a shutdown waits for what is in flight.
	DrainTime time.Duration
}

// ClientLimits are the limits of either guests or authenticated clients.
type ClientLimits struct {
	resp.Limits
	Connections int
	// ReplyBytes is how much may wait for a client to read it. Beyond that, the server
	// stops reading the client's commands.
	ReplyBytes int
}

// DefaultLimits returns the limits that the manual states.
func DefaultLimits() Limits {
	return Limits{
		Client: ClientLimits{
			Limits:      resp.Limits{Args: 1 << 20, ArgBytes: kv.MaxValueBytes, CommandBytes: 768 << 20, InlineBytes: 64 << 10},
			Connections: min(10_000, connectionRoom()),
			ReplyBytes:  256 << 20,
		},
		Guest: ClientLimits{
			Limits:      resp.Limits{Args: 10, ArgBytes: 4 << 10, CommandBytes: 8 << 10, InlineBytes: 4 << 10, Guest: true},
			Connections: 1000,
			ReplyBytes:  16 << 10,
		},
		QueuedCommands: 100_000, WatchedKeys: 100_000,
		GuestTime: 10 * time.Second, StallTime: time.Minute, DrainTime: 10 * time.Second,
	}
}

// forCommands returns the part of the configuration that the commands use.
func (cfg *Config) forCommands() commands.Config {
	client := &cfg.Limits.Client
	return commands.Config{
		Backend: cfg.Backend, Password: cfg.Password, BackupDir: cfg.BackupDir, Logger: cfg.Logger,
		Version: cfg.Version, Sync: cfg.Sync, MemoryBytes: cfg.MemoryBytes,
		Limits: commands.Limits{
			QueuedCommands: cfg.Limits.QueuedCommands, WatchedKeys: cfg.Limits.WatchedKeys,
			CommandBytes: client.CommandBytes, ReplyBytes: client.ReplyBytes,
			Connections: client.Connections, ArgBytes: client.ArgBytes,
		},
	}
}

// Single returns the Backend of a store that is not part of a cluster.
func Single(db *lsm.DB) commands.Backend { return commands.Single(db) }

// Within returns the range of stored keys that holds the clients' keys of r, in a store
// that keeps them under a prefix.
func Within(prefix []byte, r lsm.Range) lsm.Range { return commands.Within(prefix, r) }
