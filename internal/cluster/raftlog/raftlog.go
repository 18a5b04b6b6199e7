// Package raftlog keeps Raft's durable state in a store: its log, its term and vote, and
// where its last snapshot ends. Every change is one synced commit.
package raftlog

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"time"

	"github.com/hashicorp/raft"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/lsm"
)

// These are the prefixes of the keys. The caller may keep its own keys under others.
const (
	entryKeys   = "e"
	stableKeys  = "s"
	snapshotKey = "p"
)

// A Store is a raft.LogStore and a raft.StableStore.
type Store struct {
	DB *lsm.DB
	// Life ends when the node is closing.
	Life   context.Context
	Logger *slog.Logger // or nil
}

// entryKey is big-endian, so that entries sort by index.
func entryKey(index uint64) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 9), entryKeys...), index)
}

// FirstIndex returns the index of the first entry, or zero if the log is empty.
func (s Store) FirstIndex() (uint64, error) { return s.edge((*lsm.Iterator).First) }

// LastIndex returns the index of the last entry, or zero if the log is empty.
func (s Store) LastIndex() (uint64, error) { return s.edge((*lsm.Iterator).Last) }

func (s Store) edge(move func(*lsm.Iterator) bool) (index uint64, err error) {
	it := s.DB.Iter(lsm.Prefix([]byte(entryKeys)))
	if move(it) && len(it.Key()) == len(entryKeys)+8 {
		index = binary.BigEndian.Uint64(it.Key()[len(entryKeys):])
	}
	return index, it.Close()
}

// GetLog reads an entry. It returns raft.ErrLogNotFound unwrapped, since Raft compares
// errors with ==.
func (s Store) GetLog(index uint64, entry *raft.Log) error {
	value, err := s.DB.Get(entryKey(index))
	if errors.Is(err, lsm.ErrNotFound) {
		return raft.ErrLogNotFound
	} else if err != nil {
		return err
	}
	d := wire.Decoder{Rest: value}
	*entry = raft.Log{Index: index, Term: d.Uvarint(), Type: raft.LogType(d.Uvarint()), Extensions: d.Bytes()}
	entry.Data = d.Rest
	if d.Failed {
		return fmt.Errorf("varve: entry %d of the Raft log is malformed", index)
	}
	return nil
}

// StoreLog adds an entry.
func (s Store) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

// StoreLogs adds entries, in one commit.
func (s Store) StoreLogs(entries []*raft.Log) error {
	var b lsm.Batch
	var value []byte
	for _, e := range entries {
		value = appendEntry(value[:0], e)
		b.Put(entryKey(e.Index), value)
	}
	return s.DB.Write(&b)
}

// appendEntry appends the stored form of an entry. The index is in its key.
func appendEntry(dst []byte, e *raft.Log) []byte {
	dst = wire.AppendUvarints(dst, e.Term, uint64(e.Type))
	dst = wire.AppendBytes(dst, e.Extensions)
	return append(dst, e.Data...)
}

// DeleteRange removes the entries from first to last, both included.
func (s Store) DeleteRange(first, last uint64) error {
	return s.DB.DeleteRange(entryRange(first, last))
}

func entryRange(first, last uint64) lsm.Range {
	return lsm.Range{Start: entryKey(first), End: lsm.After(entryKey(last))}
}

// Get returns a value that Set stored, or nil if there is none.
func (s Store) Get(key []byte) ([]byte, error) {
	value, err := s.DB.Get(append([]byte(stableKeys), key...))
	if errors.Is(err, lsm.ErrNotFound) {
		return nil, nil
	}
	return value, err
}

// Set durably stores a value, such as the term or the vote. It never returns an error,
// since Raft would panic: it retries until the disk recovers. If the node closes first,
// it ends the calling goroutine, because Raft must not carry on as if its vote were
// recorded.
func (s Store) Set(key, value []byte) error {
	if old, err := s.Get(key); err == nil && bytes.Equal(old, value) {
		return nil
	}
	for first := true; ; first = false {
		err := s.DB.Put(append([]byte(stableKeys), key...), value)
		if err == nil {
			return nil
		} else if first && s.Logger != nil {
			s.Logger.Error("this node cannot record its term or vote, and keeps trying", "error", err)
		}
		select {
		case <-time.After(time.Second / 2):
		case <-s.Life.Done():
			runtime.Goexit()
		}
	}
}

// GetUint64 returns zero for a key that has not been set.
func (s Store) GetUint64(key []byte) (uint64, error) {
	value, err := s.Get(key)
	n, _ := binary.Uvarint(value)
	return n, err
}

// SetUint64 is Set for a number. Zero is stored as an empty value.
func (s Store) SetUint64(key []byte, n uint64) error {
	if n == 0 {
		return s.Set(key, nil)
	}
	return s.Set(key, binary.AppendUvarint(nil, n))
}

// A Snapshot says up to where the log is no longer needed, and who the members were
// at that point.
type Snapshot struct {
	Index        uint64   `json:"index"`
	Term         uint64   `json:"term"`
	Members      []Member `json:"members"`
	MembersIndex uint64   `json:"members_index"`
	// Applied is the least applied index that the data may have. Data that is older than
	// this cannot be brought up to date from the log.
	Applied uint64 `json:"applied"`
}

// A Member is the stored form of a raft.Server.
type Member struct {
	ID      raft.ServerID      `json:"id"`
	Address raft.ServerAddress `json:"address"`
	Voter   bool               `json:"voter"`
}

// Snapshot returns the last snapshot that was saved, or the zero value if there is none.
func (s Store) Snapshot() (p Snapshot, err error) {
	value, err := s.DB.Get([]byte(snapshotKey))
	if errors.Is(err, lsm.ErrNotFound) {
		return p, nil
	} else if err != nil {
		return p, err
	}
	return p, json.Unmarshal(value, &p)
}

// SaveSnapshot commits p along with b, unless a later snapshot has been saved.
//
// A snapshot from the leader may contradict the log. Raft would keep the entries before
// it and, as leader, send them to others, so they are removed here. A no-op then stands
// in for the snapshot's last entry, whose term Raft looks up in the log. The no-op is
// never sent, since sending an entry needs the one before it. For that to hold, p.Index
// must be at least 2.
func (s Store) SaveSnapshot(p Snapshot, b *lsm.Batch) error {
	if last, err := s.Snapshot(); err != nil || last.Index > p.Index {
		return err
	}
	value, err := json.Marshal(p)
	if err != nil {
		return err
	}
	b.Put([]byte(snapshotKey), value)
	var last raft.Log
	if err := s.GetLog(p.Index, &last); err != nil && !errors.Is(err, raft.ErrLogNotFound) {
		return err
	}
	if last.Term != p.Term {
		b.DeleteRange(entryRange(0, p.Index))
		b.Put(entryKey(p.Index), appendEntry(nil, &raft.Log{Term: p.Term, Type: raft.LogNoop}))
	}
	return s.DB.Write(b)
}

// SetFirstTerm adds to b a write of term 1, under the key that Raft uses for its term.
func SetFirstTerm(b *lsm.Batch) {
	b.Put([]byte(stableKeys+"CurrentTerm"), binary.AppendUvarint(nil, 1))
}
