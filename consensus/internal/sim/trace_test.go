package sim

import (
	"flag"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

var (
	traceAll = flag.Bool("trace-all", false, "print each run's whole trace, also when it passes")
	debugLog = flag.Bool("debug", false, "add the nodes' debug logs and every message to the trace")
	scale    = flag.Bool("scale", false, "count costs at 4, 8 and 16 groups")
)

// printedLogLines is how many of the nodes' last log lines a failure prints beside the rig's own.
const printedLogLines = 150

// trace is what happened in a run: the rig's events and the nodes' logs.
type trace struct {
	start time.Time
	mu    sync.Mutex
	lines []traceLine
}

type traceLine struct {
	at           time.Duration
	source, text string
}

const rigSource = "sim"

func (t *trace) add(source, text string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lines = append(t.lines, traceLine{time.Since(t.start), source, text})
}

// render returns all of the rig's events, and the nodes' logs in whole or their end.
func (t *trace) render(whole bool) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	var out strings.Builder
	for i, line := range t.lines {
		if whole || line.source == rigSource || i >= len(t.lines)-printedLogLines {
			fmt.Fprintf(&out, "%9.3f %-12s %s\n", line.at.Seconds(), line.source, line.text)
		}
	}
	return out.String()
}

func (t *trace) logger(source string) *flogging.FabricLogger {
	level := zapcore.InfoLevel
	if *debugLog {
		level = zapcore.DebugLevel
	}
	return flogging.NewFabricLogger(zap.New(traceCore{level, t, source}))
}

// traceCore sends a node's log to the trace.
type traceCore struct {
	zapcore.LevelEnabler
	trace  *trace
	source string
}

func (c traceCore) With([]zapcore.Field) zapcore.Core { return c }
func (c traceCore) Sync() error                       { return nil }

func (c traceCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if c.Enabled(entry.Level) {
		return checked.AddCore(entry, c)
	}
	return checked
}

func (c traceCore) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	text := entry.Level.CapitalString() + " " + entry.Message
	if len(fields) > 0 {
		values := zapcore.NewMapObjectEncoder()
		for _, field := range fields {
			field.AddTo(values)
		}
		text += fmt.Sprint(" ", values.Fields)
	}
	c.trace.add(c.source, text)
	return nil
}
