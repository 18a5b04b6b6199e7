package cluster

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
)

// A raftSink passes Raft's log messages to slog. It suppresses repeated warnings, of
// which a node that is down causes several a second.
type raftSink struct {
	log *slog.Logger

	mu   sync.Mutex
	last map[string]time.Time // by message, of which Raft has a fixed set
}

func newRaftLogger(log *slog.Logger) hclog.Logger {
	logger := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	logger.RegisterSink(&raftSink{log: log, last: map[string]time.Time{}})
	return logger
}

func (s *raftSink) Accept(_ string, level hclog.Level, message string, args ...any) {
	const quietTime = 10 * time.Second
	s.mu.Lock()
	defer s.mu.Unlock()
	if level < hclog.Info || level > hclog.Info && time.Since(s.last[message]) < quietTime {
		return
	}
	s.last[message] = time.Now()
	var attrs []slog.Attr
	for i := 0; i+1 < len(args); i += 2 {
		value := fmt.Sprint(args[i+1])
		if format, ok := args[i+1].(hclog.Format); ok {
			value = fmt.Sprintf(fmt.Sprint(format[0]), format[1:]...)
		}
		attrs = append(attrs, slog.String(fmt.Sprint(args[i]), value))
	}
	slogLevel := slog.LevelInfo
	if level > hclog.Info {
		slogLevel = slog.LevelWarn
	}
	s.log.LogAttrs(context.Background(), slogLevel, "raft: "+message, attrs...)
}
