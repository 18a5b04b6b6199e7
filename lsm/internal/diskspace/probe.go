package diskspace

import (
	"errors"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/vfs"
)

// UnlimitedBytes is the free space of vfs.Memory, and stands for any that is unknown.
const UnlimitedBytes = 1 << 62

// A spaceProbe guards against a file system that overstates its free space, as some
// shared mounts and quotas do. Believing one would leave no reserve, and a store
// that fills the disk could then neither flush nor delete.
//
// Once for each Open, a small temporary file tests whether the reported figure falls
// by what is taken. If it does not, the reserve is checked by allocating it for a
// moment, each time that the store has outgrown the last check.
//
// Guard.mu guards every field but capacity.
type spaceProbe struct {
	verdict    freeSpaceVerdict
	provenUpTo int64     // the store was able to grow to this size
	last       time.Time // of the last probe
	// capacity is the size of store at which a probe found the disk full, or zero.
	capacity atomic.Int64
}

// A freeSpaceVerdict says whether the free space that the file system reports can be believed.
type freeSpaceVerdict uint8

const (
	untested freeSpaceVerdict = iota
	accurate
	inaccurate
)

// minProbedBytes is the size of store below which the test is not worth its cost.
const minProbedBytes = 1 << 20

// reportedFreeBytes returns the file system's own figure. It is exactly UnlimitedBytes only
// if the file system said so, since that figure alone is believed without a test.
func (g *Guard) reportedFreeBytes() int64 {
	free, err := g.catalog.FS.FreeBytes(g.catalog.Path)
	if err != nil {
		return UnlimitedBytes - 1 // Only a probe or a write can tell.
	}
	return min(free, UnlimitedBytes+1)
}

// FreeBytes returns the best estimate of the disk's free space.
func (g *Guard) FreeBytes() int64 {
	free := g.reportedFreeBytes()
	if capacity := g.probe.capacity.Load(); capacity > 0 {
		free = min(free, max(capacity-g.usedBytes(), 0))
	}
	return free
}

// usedBytes returns the size of the store's logs and finished files.
func (g *Guard) usedBytes() int64 {
	_, fileBytes, _ := g.tables.Usage()
	return fileBytes + g.logs.LogDiskBytes()
}

// VerifyOnce makes the first test of the free space since Open, or waits for it. A
// compaction calls it before it sizes its job. One that believed an overstated figure could
// fill the disk, and so take the room of writes that have been admitted.
//
// It may take g.mu, but never waits for a reclaim, since each of those comes after it.
func (g *Guard) VerifyOnce() {
	g.verified.Do(func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.verifiedSpace(0, false)
	})
}

// verifyFreeSpace makes sure that FreeBytes does not overstate the next needBytes.
// A caller that is about to refuse a write asks for a fresh look, since another
// program may have freed some space. It reports whether FreeBytes may have changed,
// and needs g.mu.
func (g *Guard) verifyFreeSpace(needBytes int64, fresh bool) (probed bool) {
	p := &g.probe
	if p.verdict == accurate {
		return false
	}
	used := g.usedBytes()
	if p.verdict == untested && used >= minProbedBytes {
		p.verdict = g.testFreeFigure()
	}
	if p.verdict != inaccurate || !p.isDue(used+needBytes, fresh) {
		return false
	}
	const spareBytes = 16 << 20
	result := g.takeSpace(2*needBytes + spareBytes)
	p.last = time.Now()
	p.provenUpTo = used + result.taken
	switch {
	case result.confirmsFigure():
		p.verdict = accurate // Other writers to the disk had upset the first test.
		p.capacity.Store(0)
	case !errors.Is(result.err, syscall.ENOSPC):
		p.provenUpTo = used + 2*needBytes // Any other failure says nothing about space.
		p.capacity.Store(0)
	default:
		previous := p.capacity.Swap(max(p.provenUpTo, 1))
		if previous == 0 {
			g.cfg.Log(slog.LevelWarn, "the disk has less free space than its file system reports",
				slog.String("dir", g.catalog.Path), slog.Int64("free", result.taken))
		}
	}
	return true
}

// isDue reports whether the disk must be probed before the store may grow to a size.
func (p *spaceProbe) isDue(storeBytes int64, fresh bool) bool {
	if p.capacity.Load() == 0 {
		return storeBytes > p.provenUpTo
	}
	// The last probe filled the disk. Another would too, and may make a flush or a
	// compaction fail and be tried again. So it is not repeated often.
	pause := time.Minute
	if fresh {
		pause = 100 * time.Millisecond
	}
	return time.Since(p.last) >= pause
}

// testFreeFigure finds out whether the reported free space follows what is taken.
func (g *Guard) testFreeFigure() freeSpaceVerdict {
	const sampleBytes, tries = 64 << 10, 3 // Other writers to the disk may upset a try.
	free := g.reportedFreeBytes()
	if free == UnlimitedBytes {
		return accurate
	}
	if free < 2*sampleBytes {
		return untested
	}
	for range tries {
		result := g.takeSpace(sampleBytes)
		switch {
		case errors.Is(result.err, syscall.ENOSPC):
			return inaccurate
		case result.err != nil:
			return untested
		case result.confirmsFigure():
			return accurate
		case result.wrote && result.figureFell < result.taken:
			// Many file systems count a write only later, and probing by writes is slow.
			return accurate
		}
	}
	return inaccurate
}

// A probeResult is what takeSpace found.
type probeResult struct {
	taken      int64
	figureFell int64 // by how much the reported free space fell meanwhile
	wrote      bool  // the file system cannot allocate, so zeros were written
	err        error // that stopped the probe
}

// confirmsFigure reports whether the reported free space fell by about what was taken.
func (r probeResult) confirmsFigure() bool {
	return r.err == nil && r.figureFell >= r.taken/2 && r.figureFell <= 2*r.taken
}

// takeSpace grows a temporary file to some size, or as far as it can, and removes
// it. The file is named like an ingest record, so that Open removes one that a crash
// has left.
func (g *Guard) takeSpace(bytes int64) (r probeResult) {
	name := catalog.IngestRecord.Name(g.catalog.NewFile().Number)
	f, err := g.catalog.FS.Create(g.catalog.Join(name))
	if err != nil {
		return probeResult{err: err}
	}
	defer g.catalog.Discard(name)
	defer func() { _ = f.Close() }() // Nothing in it is wanted.

	const steps, minStepBytes = 256, 64 << 10
	step := max(bytes/steps, minStepBytes)
	before := g.reportedFreeBytes()
	for r.taken < bytes && r.err == nil {
		r.err = f.Allocate(r.taken, step)
		if errors.Is(r.err, errors.ErrUnsupported) {
			r.wrote = true
			r.err = writeZeros(f, r.taken, step)
		}
		if r.err == nil {
			r.taken += step
		}
	}
	r.figureFell = before - g.reportedFreeBytes()
	return r
}

func writeZeros(f vfs.File, offset, length int64) error {
	zeros := make([]byte, 64<<10)
	for end := offset + length; offset < end; offset += int64(len(zeros)) {
		if _, err := f.WriteAt(zeros[:min(int64(len(zeros)), end-offset)], offset); err != nil {
			return err
		}
	}
	return nil
}
