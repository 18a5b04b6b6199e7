package pipeline

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/wal"
)

// errPanicked stands for the result of a call to the file system that never returned.
// Code that must clean up after a failure starts with it as the error, and defers the
// cleaning, which then also runs after a panic.
var errPanicked = errors.New("the file system panicked")

// A logFile is a write-ahead log, and its record in the manifest.
type logFile struct {
	*wal.Writer
	manifest.File
}

// createLog makes an empty log, which the caller adds to the manifest or discards.
func (p *Pipeline) createLog() (*logFile, error) {
	log := &logFile{File: p.Catalog.NewFile()}
	f, err := p.Catalog.FS.Create(p.Catalog.Join(log.name()))
	if err != nil {
		return nil, err
	}
	opts := wal.Options{
		ID:          log.ID,
		Seq:         p.Versions.Seq(),
		Time:        time.Now().UnixMilli(),
		OftenSynced: p.Config.SyncEachCommit,
		MayPrepare:  p.Disk.HasRoomForLog,
	}
	if p.Config.PlainLogWrites && !opts.OftenSynced {
		opts.MayPrepare = func(int64) bool { return false } // Only prepared space is mapped.
	}
	if log.Writer, err = wal.Create(f, opts); err != nil {
		p.Catalog.Discard(log.name())
		return nil, err
	}
	return log, nil
}

func (l *logFile) name() string { return catalog.Log.Name(l.Number) }

// bytes returns the size of the log, which may be nil.
func (l *logFile) bytes() int64 {
	if l == nil {
		return 0
	}
	return l.Writer.Size()
}

// close closes the log, which may be nil. An error is of no use, because nothing relies
// on what has not been synced.
func (l *logFile) close() {
	if l != nil {
		_ = l.Close()
	}
}

// uncompressedLogBytes returns the size that the log of g would have without compression,
// which tells how much its flush has to do.
func (g *generation) uncompressedLogBytes() int64 { return g.log.bytes() + g.savedBytes.Load() }

// appendToLog gives the next sequence numbers to so many writes, and appends them to the
// log of the active generation g. They had dataBytes before compression. It needs p.writer.
func (p *Pipeline) appendToLog(g *generation, logged []byte, writes, dataBytes int) error {
	g.lastTime = p.writer.clock.now()
	first := g.lastSeq + 1
	g.lastSeq += uint64(writes)
	failure := errPanicked
	defer func() {
		if failure != nil {
			p.logFailed(g, failure)
		}
	}()
	failure = g.log.Append(wal.Frame{Seq: first, Time: g.lastTime, Data: logged})
	if failure != nil {
		return errWritingLog(failure)
	}
	g.lastCommitEnd = g.log.bytes()
	if len(logged) < dataBytes {
		g.savedBytes.Add(int64(dataBytes - len(logged)))
	}
	return nil
}

func errWritingLog(cause error) error { return fmt.Errorf("varve: writing the log: %w", cause) }

// logFailed stops commits until g has been flushed. It needs p.writer.
func (p *Pipeline) logFailed(g *generation, cause error) {
	p.mu.Lock()
	news := !g.mustFlushBeforeWrites && slices.Contains(p.generations(), g)
	g.mustFlushBeforeWrites = true
	p.mu.Unlock()
	// It can be marked and still active if this is the failure of the sync with which the
	// first call settles its pending groups.
	if news || g == p.writer.active {
		p.seal()
	}
	if news {
		p.Config.Log(slog.LevelWarn, "the log failed; writes wait until its commits are in a table", slog.Any("error", cause))
	}
}

// removeFlushedLogs is removeLogs for a generation in p.mu.removing, which FlushAll may be
// waiting for.
func (p *Pipeline) removeFlushedLogs(g *generation) {
	defer func() {
		p.mu.Lock()
		p.mu.removing = slices.DeleteFunc(p.mu.removing, func(other *generation) bool { return other == g })
		p.mu.Unlock()
		p.Scheduler.Notify()
	}()
	p.removeLogs(g)
}

// removeLogs removes the logs of a generation that has been flushed. If Verify is reading
// one of them, it leaves that to the end of Verify: a file is never removed while it is
// open, and a flush that waited for a reader would hold up the writers.
func (p *Pipeline) removeLogs(g *generation) {
	p.mu.Lock()
	inUse := slices.ContainsFunc(g.obsoleteLogs, func(log manifest.File) bool { return slices.Contains(p.mu.verifying, log.Number) })
	if inUse {
		p.mu.unremoved = append(p.mu.unremoved, g)
	}
	p.mu.Unlock()
	if inUse {
		return
	}
	g.log.close()
	for _, log := range g.obsoleteLogs {
		p.Catalog.Discard(catalog.Log.Name(log.Number))
	}
}

// LogBytes returns the size of the logs that have yet to be flushed, before compression.
func (p *Pipeline) LogBytes() (n int64) {
	for _, g := range p.unflushed() {
		n += g.uncompressedLogBytes()
	}
	return n
}

// LogDiskBytes returns the size of those logs on the disk.
func (p *Pipeline) LogDiskBytes() int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.logBytes()
}

// logBytes is LogDiskBytes. It needs p.mu.
func (p *Pipeline) logBytes() (n int64) {
	for _, g := range p.generations() {
		n += g.log.bytes()
	}
	return n
}

// ActiveLogBytes is LogBytes for the log that is taking commits, or zero if none is.
func (p *Pipeline) ActiveLogBytes() int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.mu.active == nil {
		return 0
	}
	return p.mu.active.uncompressedLogBytes()
}
