// Package raftlog keeps what Raft must not forget in a store: its log, its term and
// vote, and where its last snapshot ends. Every change is one synced commit.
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

	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/lsm"
)

// The first bytes of keys. The caller may use others.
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

func entryKey(index uint64) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 9), entryKeys...), index)
}

// FirstIndex is zero for an empty log.
func (s Store) FirstIndex() (uint64, error) { return s.edge((*lsm.Iterator).First) }

// LastIndex is zero for an empty log.
func (s Store) LastIndex() (uint64, error) { return s.edge((*lsm.Iterator).Last) }

func (s Store) edge(move func(*lsm.Iterator) bool) (index uint64, err error) {
	it := s.DB.Iter(lsm.Prefix([]byte(entryKeys)))
	if move(it) && len(it.Key()) == len(entryKeys)+8 {
		index = binary.BigEndian.Uint64(it.Key()[len(entryKeys):])
	}
	return index, it.Close()
}

// GetLog returns raft.ErrLogNotFound unwrapped, since Raft compares it.
func (s Store) GetLog(index uint64, entry *raft.Log) error {
	value, err := s.DB.Get(entryKey(index))
	if errors.Is(err, lsm.ErrNotFound) {
		return raft.ErrLogNotFound
	} else if err != nil {
		return err
	}
	d := wire.Decoder{Rest: value}
	*entry = raft.Log{Index: index, Term: d.Uvarint(), Type: raft.LogType(d.Uvarint()), Extensions: d.Bytes()}
	if entry.Data = d.Rest; d.Failed {
		return fmt.Errorf("varve: entry %d of the Raft log is malformed", index)
	}
	return nil
}

// StoreLog adds an entry.
func (s Store) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

// StoreLogs adds entries.
func (s Store) StoreLogs(entries []*raft.Log) error {
	var b lsm.Batch
	var value []byte
	for _, e := range entries {
		value = appendEntry(value[:0], e)
		b.Put(entryKey(e.Index), value)
	}
	return s.DB.Write(&b)
}

func appendEntry(dst []byte, e *raft.Log) []byte {
	return append(wire.AppendBytes(wire.AppendUvarints(dst, e.Term, uint64(e.Type)), e.Extensions), e.Data...)
}

// DeleteRange removes the entries from first to last, both included.
func (s Store) DeleteRange(first, last uint64) error {
	return s.DB.DeleteRange(entryRange(first, last))
}

func entryRange(first, last uint64) lsm.Range {
	return lsm.Range{Start: entryKey(first), End: lsm.After(entryKey(last))}
}

// Get returns nothing for a key that has not been set.
func (s Store) Get(key []byte) ([]byte, error) {
	value, err := s.DB.Get(append([]byte(stableKeys), key...))
	if errors.Is(err, lsm.ErrNotFound) {
		return nil, nil
	}
	return value, err
}

// Set waits for the disk to recover if it fails, because Raft would panic. If the
// node closes first it ends Raft's goroutine, which may not go on as if it had voted.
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

// SetUint64 is as Set. Zero is stored as nothing.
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
	// Applied is the least that the data may say of itself, if it is to go with this.
	Applied uint64 `json:"applied"`
}

// A Member is a raft.Server.
type Member struct {
	ID      raft.ServerID      `json:"id"`
	Address raft.ServerAddress `json:"address"`
	Voter   bool               `json:"voter"`
}

// Snapshot returns the last that was saved, or a zero one.
func (s Store) Snapshot() (p Snapshot, err error) {
	value, err := s.DB.Get([]byte(snapshotKey))
	if errors.Is(err, lsm.ErrNotFound) {
		return p, nil
	} else if err != nil {
		return p, err
	}
	return p, json.Unmarshal(value, &p)
}

// SaveSnapshot commits p along with b, unless a later one has been saved.
//
// A snapshot from elsewhere may contradict the log. Raft would keep the entries
// before it, and as a leader send them on, so they are removed. A stand-in takes the
// place of the snapshot's last entry, whose term Raft looks up in the log. It is
// never sent, since that would need the entry before it; so Index is at least 2.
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

// SetFirstTerm adds to b the first term of a new cluster, as Raft names it.
func SetFirstTerm(b *lsm.Batch) {
	b.Put([]byte(stableKeys+"CurrentTerm"), binary.AppendUvarint(nil, 1))
}
