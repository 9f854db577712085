package orderer

import (
	"context"
	"fmt"
	"os"
	"runtime/pprof"
	"strings"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zapgrpc"
	"google.golang.org/grpc/grpclog"

	"github.com/rcanopus/rcanopus/orderer/internal/logspec"
)

var logger = flogging.MustGetLogger("orderer")

// plainFormat is Fabric's default without its colours.
const plainFormat = "%{time:2006-01-02 15:04:05.000 MST} %{id:04x} %{level:.4s} [%{module}] %{shortfunc} -> %{message}"

// logFormat keeps colour codes out of files, pipes and the journal, unless a format asks for them.
func logFormat(configured string, out *os.File) string {
	if info, err := out.Stat(); configured != "" || err == nil && info.Mode()&os.ModeCharDevice != 0 {
		return configured
	}
	return plainFormat
}

func setUpLogging() error {
	if err := flogging.Global.SetFormat(logFormat(os.Getenv("FABRIC_LOGGING_FORMAT"), os.Stderr)); err != nil {
		return fmt.Errorf("variable FABRIC_LOGGING_FORMAT: %w; write json, logfmt or a Fabric log format", err)
	}
	if spec := strings.TrimSpace(logspec.Given()); spec != "" {
		if err := flogging.Global.ActivateSpec(spec); err != nil {
			return fmt.Errorf("variable %s: %w; write a level such as info, or levels by logger, as in orderer.deliver=debug:info", logspec.Variable, err)
		}
	}
	grpclog.SetLoggerV2(newQuietGRPC())
	_, err := zap.RedirectStdLogAt(logger.Zap(), zapcore.WarnLevel)
	return err
}

func logGoroutines(ctx context.Context, requests <-chan os.Signal) {
	for {
		select {
		case <-requests:
			var stacks strings.Builder
			if err := pprof.Lookup("goroutine").WriteTo(&stacks, 2); err != nil {
				logger.Errorf("Cannot list the goroutines: %v", err)
			}
			logger.Infof("Goroutines:\n%s", stacks.String())
		case <-ctx.Done():
			return
		}
	}
}

// quietGRPC moves gRPC's account of every connection, down to each failed
// dial, to level debug of logger "grpc". Its errors stay errors.
type quietGRPC struct {
	grpclog.LoggerV2
	debug *zap.SugaredLogger
}

func newQuietGRPC() quietGRPC {
	log := flogging.Global.ZapLogger("grpc")
	return quietGRPC{zapgrpc.NewLogger(log), log.Sugar()}
}

func (q quietGRPC) Info(args ...any)                    { q.debug.Debug(args...) }
func (q quietGRPC) Infoln(args ...any)                  { q.debug.Debugln(args...) }
func (q quietGRPC) Infof(format string, args ...any)    { q.debug.Debugf(format, args...) }
func (q quietGRPC) Warning(args ...any)                 { q.debug.Debug(args...) }
func (q quietGRPC) Warningln(args ...any)               { q.debug.Debugln(args...) }
func (q quietGRPC) Warningf(format string, args ...any) { q.debug.Debugf(format, args...) }
func (quietGRPC) V(int) bool                            { return flogging.Global.Level("grpc") <= zapcore.DebugLevel }
