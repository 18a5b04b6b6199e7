package cluster

import (
	"archive/tar"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/varve/varve/internal/cluster/raftlog"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// snapshots is the raft.SnapshotStore. It keeps only a record of where the last snapshot
// ends. The contents are a checkpoint that the transport takes when a node needs one, so
// a snapshot keeps no old files alive.
type snapshots struct{ *Node }

func (s snapshots) List() ([]*raft.SnapshotMeta, error) {
	p, err := s.log.Snapshot()
	if err != nil || p.Index == 0 {
		return nil, err
	}
	meta := &raft.SnapshotMeta{Version: 1, ID: "last", Index: p.Index, Term: p.Term, ConfigurationIndex: p.MembersIndex}
	for _, m := range p.Members {
		member := raft.Server{ID: m.ID, Address: m.Address, Suffrage: raft.Nonvoter}
		if m.Voter {
			member.Suffrage = raft.Voter
		}
		meta.Configuration.Servers = append(meta.Configuration.Servers, member)
	}
	return []*raft.SnapshotMeta{meta}, nil
}

func (s snapshots) Open(string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	all, err := s.List()
	if len(all) == 0 {
		return nil, nil, cmp.Or(err, errors.New("there is no snapshot"))
	}
	return all[0], io.NopCloser(strings.NewReader("")), nil
}

func (s snapshots) Create(_ raft.SnapshotVersion, index, term uint64, members raft.Configuration, membersIndex uint64, _ raft.Transport) (raft.SnapshotSink, error) {
	p := raftlog.Snapshot{Index: index, Term: term, MembersIndex: membersIndex}
	for _, m := range members.Servers {
		p.Members = append(p.Members, raftlog.Member{ID: m.ID, Address: m.Address, Voter: m.Suffrage == raft.Voter})
	}
	return &sink{node: s.Node, snapshot: p, stall: time.AfterFunc(stallTime, s.port.closeRaftConns)}, nil
}

// stallTime is how long an incoming snapshot may bring no bytes. Raft reads it in its
// main loop with no deadline, so a sender that hangs would keep this node from voting.
const stallTime = 5 * time.Second

// A sink receives a snapshot. A local snapshot writes no bytes to it. One from the
// leader is a tar archive, which a goroutine unpacks as it arrives; Close and Cancel
// wait for it.
type sink struct {
	node     *Node
	snapshot raftlog.Snapshot
	stall    *time.Timer // cuts off a sender that has stalled

	dir      catalog.Dir
	bytes    *io.PipeWriter // nil until there are some
	unpacked chan error
}

func (*sink) ID() string { return "last" }

// newScratch names a temporary directory. Any that is left behind goes at the next
// start.
func (n *Node) newScratch() catalog.Dir {
	return catalog.Dir{FS: n.cfg.FS, Path: filepath.Join(n.cfg.Dir, scratchDir, randomID())}
}

func (s *sink) Write(p []byte) (int, error) {
	s.stall.Stop()
	defer s.stall.Reset(stallTime)
	if s.bytes == nil {
		var r *io.PipeReader
		r, s.bytes = io.Pipe()
		s.dir = s.node.newScratch()
		s.unpacked = make(chan error, 1)
		go func() {
			err := s.node.cfg.makeSubdir(s.dir.Path)
			if err == nil {
				err = unpack(r, s.dir)
			}
			r.CloseWithError(err)
			s.unpacked <- err
		}()
	}
	return s.bytes.Write(p)
}

func (s *sink) Cancel() error {
	s.stall.Stop()
	if s.bytes == nil {
		return nil
	}
	s.bytes.CloseWithError(context.Canceled)
	<-s.unpacked //nolint:errcheck // The error is the cancellation.
	return removeDir(s.dir.FS, s.dir.Path)
}

// Close installs the data before it records the snapshot. A crash in between leaves data
// that is ahead of the log, which does no harm.
func (s *sink) Close() (err error) {
	s.stall.Stop()
	if s.bytes != nil {
		if err = cmp.Or(s.bytes.Close(), <-s.unpacked); err == nil {
			s.snapshot.Applied, err = s.node.machine.install(s.dir.Path)
		}
		err = cmp.Or(err, removeDir(s.dir.FS, s.dir.Path))
	}
	if err == nil && s.snapshot.Applied == 0 {
		err = errors.New("the snapshot has no data")
	}
	if err != nil {
		return err
	}
	s.node.snapshotMu.Lock()
	defer s.node.snapshotMu.Unlock()
	return s.node.log.SaveSnapshot(s.snapshot, new(lsm.Batch))
}

func isStoreFile(name string) bool {
	_, _, numbered := catalog.Parse(name)
	return numbered || name == catalog.ManifestName
}

// unpack writes the files of an archive into a directory that exists. It accepts only
// the names of a store's files, so an archive cannot write outside the directory.
func unpack(r io.Reader, dir catalog.Dir) error {
	archive := tar.NewReader(r)
	for {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return dir.FS.SyncDir(dir.Path)
		} else if err != nil {
			return err
		}
		if !isStoreFile(header.Name) || header.Typeflag != tar.TypeReg {
			return fmt.Errorf("a snapshot holds %q, which is no file of a store", header.Name)
		}
		err = dir.WriteFile(header.Name, func(f vfs.File) error {
			_, err := io.Copy(io.NewOffsetWriter(f, 0), archive)
			return err
		})
		if err != nil {
			return err
		}
	}
}

// An archive is the files of a checkpoint, to be sent as tar.
type archive struct {
	dir     catalog.Dir
	headers []*tar.Header
	size    int64
}

// newArchive lists the files of dir and computes the size of their archive, which Raft
// must send first. A file takes a header block and whole blocks of data, and two blocks
// end the archive.
func newArchive(dir catalog.Dir) (*archive, error) {
	const block = 512
	a := &archive{dir: dir, size: 2 * block}
	names, err := dir.FS.List(dir.Path)
	for _, name := range names {
		if !isStoreFile(name) {
			continue
		}
		f, size, err := dir.Open(name)
		if err == nil {
			err = f.Close()
		}
		if err != nil {
			return nil, err
		}
		a.headers = append(a.headers, &tar.Header{Name: name, Size: size, Mode: 0o666, Format: tar.FormatGNU})
		a.size += block + (size+block-1)/block*block
	}
	return a, err
}

func (a *archive) write(w io.Writer) error {
	out := tar.NewWriter(w)
	for _, h := range a.headers {
		f, _, err := a.dir.Open(h.Name)
		if err != nil {
			return err
		}
		if err = out.WriteHeader(h); err == nil {
			_, err = io.Copy(out, io.NewSectionReader(f, 0, h.Size))
		}
		if err = cmp.Or(err, f.Close()); err != nil {
			return err
		}
	}
	return out.Close()
}

// withCheckpoint takes a checkpoint of the data, and gives it to send as an archive of a
// known size.
func (n *Node) withCheckpoint(send func(io.Reader, int64) error) (err error) {
	dir := n.newScratch()
	defer func() { err = cmp.Or(err, removeDir(dir.FS, dir.Path)) }()
	if err := n.cfg.makeSubdir(dir.Path); err != nil {
		return err
	}
	if err := n.machine.data.Load().db.Checkpoint(n.ctx, dir.Path); err != nil {
		return err
	}
	a, err := newArchive(dir)
	if err != nil {
		return err
	}
	r, w := io.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		w.CloseWithError(a.write(w))
	}()
	err = cmp.Or(send(r, a.size), r.Close())
	<-done
	return err
}

// compactLog is the goroutine that takes a snapshot after every period of so many
// entries or bytes, which lets Raft truncate its log. The log keeps the entries of the
// last period, for nodes that are only a little behind.
func (n *Node) compactLog(r *raft.Raft) {
	const (
		periodBytes        = 128 << 20
		minTrailingEntries = 8
	)
	last, _ := n.log.Snapshot() // Raft has just read it without error.
	index := last.Index
	bytes := int64(0)
	for sleep(n.ctx, electionTime) {
		nowIndex := r.AppliedIndex()
		nowBytes := n.machine.appliedBytes.Load()
		if nowIndex-index < n.cfg.LogEntries && nowBytes-bytes < periodBytes {
			continue
		}
		// The log is kept for a member that is catching up, until it has so far outgrown
		// the data that another snapshot would be cheaper.
		if n.catchingUp.Load() > 0 && nowBytes-bytes < 8*periodBytes+n.machine.data.Load().db.Stats().DiskBytes {
			continue
		}
		config := r.ReloadableConfig()
		config.TrailingLogs = max(min(nowIndex-index, n.cfg.LogEntries), minTrailingEntries)
		if r.ReloadConfig(config) == nil && n.await(r.Snapshot(), 0) == nil { // Raft logs a failure.
			index, bytes = nowIndex, nowBytes
		}
	}
}

// holdLog stops the log from being truncated while a snapshot is sent. If the member
// accepted the snapshot, the hold lasts after release for as long again as the sending
// took. The member can then continue from the log, instead of needing another snapshot.
func (n *Node) holdLog() (release func(accepted bool)) {
	n.catchingUp.Add(1)
	start := time.Now()
	return func(accepted bool) {
		if accepted {
			time.AfterFunc(time.Since(start)+electionTime, func() { n.catchingUp.Add(-1) })
		} else {
			n.catchingUp.Add(-1)
		}
	}
}
