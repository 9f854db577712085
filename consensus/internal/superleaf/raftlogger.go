package superleaf

import (
	"fmt"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
)

// raftLogger keeps Raft's commentary at debug level, and stops it from ending the process.
type raftLogger struct{ *flogging.FabricLogger }

func (l raftLogger) Info(args ...any)                    { l.Debug(args...) }
func (l raftLogger) Infof(format string, args ...any)    { l.Debugf(format, args...) }
func (l raftLogger) Warning(args ...any)                 { l.Debug(args...) }
func (l raftLogger) Warningf(format string, args ...any) { l.Debugf(format, args...) }
func (l raftLogger) Fatal(args ...any)                   { l.Panic(args...) }
func (l raftLogger) Fatalf(format string, args ...any)   { l.Panicf(format, args...) }
func (raftLogger) Panic(args ...any)                     { panic(fmt.Sprint(args...)) }
func (raftLogger) Panicf(format string, args ...any)     { panic(fmt.Sprintf(format, args...)) }

// guarded turns a panic in Raft, which a sibling's message can cause, into an error.
func guarded(run func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("raft found a contradiction: %q; if that happens again, "+
				"move this node's log away, and the node rejoins as one that lost its disk", fmt.Sprint(cause))
		}
	}()
	return run()
}
