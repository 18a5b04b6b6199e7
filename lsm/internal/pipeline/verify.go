package pipeline

import (
	"context"
	"slices"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/wal"
)

// VerifyLogs reads the logs, and returns an error, or nil, for each.
func (p *Pipeline) VerifyLogs(ctx context.Context) (errs []error) {
	logs := p.holdLogs()
	defer p.releaseLogs(logs)
	for _, log := range logs {
		_, err := recovery.Log(p.Catalog.Dir, log, func(wal.Frame, *batch.Batch) error { return ctx.Err() })
		errs = append(errs, err)
	}
	return errs
}

// holdLogs keeps the logs from being removed until releaseLogs. It gives each log that this
// process writes its present size. That log must be intact up to there, and whatever is
// appended while it is being read is ignored.
func (p *Pipeline) holdLogs() (logs []manifest.File) {
	p.mu.Lock()
	defer p.mu.Unlock()
	add := func(log *logFile) {
		sized := log.File
		sized.Size = log.bytes()
		logs = append(logs, sized)
	}
	for _, g := range p.generations() {
		switch {
		case g.log == nil:
			logs = append(logs, g.obsoleteLogs...)
		case g.mustFlushBeforeWrites:
			// Its log is known to have failed, and Stats.Degraded tells of that.
		default:
			add(g.log)
		}
	}
	if p.mu.spare != nil {
		add(p.mu.spare)
	}
	for _, log := range logs {
		p.mu.verifying = append(p.mu.verifying, log.Number)
	}
	return logs
}

// releaseLogs undoes holdLogs, and removes the logs that have been flushed meanwhile.
func (p *Pipeline) releaseLogs(logs []manifest.File) {
	p.mu.Lock()
	for _, log := range logs {
		i := slices.Index(p.mu.verifying, log.Number)
		p.mu.verifying = slices.Delete(p.mu.verifying, i, i+1)
	}
	flushed := p.mu.unremoved
	p.mu.unremoved = nil
	p.mu.Unlock()
	for _, g := range flushed {
		p.removeLogs(g)
	}
}
