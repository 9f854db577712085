package sim

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

var (
	traceAll = flag.Bool("trace-all", false, "print each run's whole trace, also when it passes")
	traceTo  = flag.String("trace-to", "", "append each line of the trace to this file at once, so that a panic loses none")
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
	// file is nil without -trace-to.
	file *os.File
}

type traceLine struct {
	at           time.Duration
	source, text string
}

func (l traceLine) String() string {
	return fmt.Sprintf("%9.3f %-12s %s\n", l.at.Seconds(), l.source, l.text)
}

const rigSource = "sim"

func newTrace(test *testing.T) *trace {
	t := &trace{start: time.Now()}
	if *traceTo != "" {
		t.file = must(os.OpenFile(*traceTo, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600))
		must(fmt.Fprintf(t.file, "trace of %s:\n", test.Name()))
	}
	return t
}

// end prints the trace if it is wanted, and then the state in which the run left the nodes.
func (t *trace) end(test *testing.T, state string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch whole := *traceAll || *oneSeed != 0; {
	case t.file != nil:
		must(t.file.WriteString(state))
		if err := t.file.Close(); err != nil {
			test.Error(err)
		}
		t.file = nil
	case whole || test.Failed():
		fmt.Fprintf(test.Output(), "trace of %s:\n%s%s", test.Name(), t.renderLocked(whole), state)
	}
}

func (t *trace) add(source, text string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	line := traceLine{time.Since(t.start), source, text}
	t.lines = append(t.lines, line)
	if t.file != nil {
		must(t.file.WriteString(line.String()))
	}
}

// renderLocked returns all of the rig's events, and the nodes' logs in whole or their end.
func (t *trace) renderLocked(whole bool) string {
	var out strings.Builder
	for i, line := range t.lines {
		if whole || line.source == rigSource || i >= len(t.lines)-printedLogLines {
			out.WriteString(line.String())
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
