package server

import (
	"context"
	"strings"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"google.golang.org/grpc"
	"google.golang.org/grpc/stats"
	"google.golang.org/grpc/status"
)

// grpcMetrics counts connections, calls and messages under Fabric's names.
type grpcMetrics struct {
	opened, closed metrics.Counter
	unary, stream  callMetrics
	received, sent metrics.Counter
}

type callMetrics struct {
	received, completed metrics.Counter
	duration            metrics.Histogram
}

func newGRPCMetrics(provider metrics.Provider) *grpcMetrics {
	format := func(labels []string) string {
		return "%{#fqname}" + strings.TrimSuffix(".%{"+strings.Join(labels, "}.%{")+"}", ".%{}")
	}
	counter := func(subsystem, name, help string, labels ...string) metrics.Counter {
		return provider.NewCounter(metrics.CounterOpts{Namespace: "grpc", Subsystem: subsystem, Name: name, Help: help, LabelNames: labels, StatsdFormat: format(labels)})
	}
	calls := func(kind string) callMetrics {
		labels := []string{"service", "method", "code"}
		return callMetrics{
			received:  counter("server", kind+"_requests_received", "Calls received.", "service", "method"),
			completed: counter("server", kind+"_requests_completed", "Calls ended.", labels...),
			duration: provider.NewHistogram(metrics.HistogramOpts{
				Namespace: "grpc", Subsystem: "server", Name: kind + "_request_duration", Help: "Seconds that a call took.", LabelNames: labels, StatsdFormat: format(labels),
			}),
		}
	}
	return &grpcMetrics{
		opened:   counter("comm", "conn_opened", "Connections opened."),
		closed:   counter("comm", "conn_closed", "Connections closed."),
		unary:    calls("unary"),
		stream:   calls("stream"),
		received: counter("server", "stream_messages_received", "Messages received on streams.", "service", "method"),
		sent:     counter("server", "stream_messages_sent", "Messages sent on streams.", "service", "method"),
	}
}

func (m *grpcMetrics) serverOptions() []grpc.ServerOption {
	return []grpc.ServerOption{grpc.StatsHandler(m), grpc.UnaryInterceptor(m.interceptUnary), grpc.StreamInterceptor(m.interceptStream)}
}

func methodLabels(fullMethod string, more ...string) []string {
	service, method, _ := strings.Cut(strings.TrimPrefix(fullMethod, "/"), "/")
	return append([]string{"service", strings.ReplaceAll(service, ".", "_"), "method", method}, more...)
}

func (m callMetrics) measure(fullMethod string, call func() error) error {
	m.received.With(methodLabels(fullMethod)...).Add(1)
	began := time.Now()
	err := call()
	labels := methodLabels(fullMethod, "code", status.Code(err).String())
	m.completed.With(labels...).Add(1)
	m.duration.With(labels...).Observe(time.Since(began).Seconds())
	return err
}

func (m *grpcMetrics) interceptUnary(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (response any, err error) {
	err = m.unary.measure(info.FullMethod, func() error {
		response, err = handler(ctx, request)
		return err
	})
	return response, err
}

func (m *grpcMetrics) interceptStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	labels := methodLabels(info.FullMethod)
	return m.stream.measure(info.FullMethod, func() error {
		return handler(service, countedStream{stream, m.received.With(labels...), m.sent.With(labels...)})
	})
}

type countedStream struct {
	grpc.ServerStream
	received, sent metrics.Counter
}

func (s countedStream) RecvMsg(message any) error {
	err := s.ServerStream.RecvMsg(message)
	if err == nil {
		s.received.Add(1)
	}
	return err
}

func (s countedStream) SendMsg(message any) error {
	s.sent.Add(1)
	return s.ServerStream.SendMsg(message)
}

func (m *grpcMetrics) HandleConn(_ context.Context, event stats.ConnStats) {
	switch event.(type) {
	case *stats.ConnBegin:
		m.opened.Add(1)
	case *stats.ConnEnd:
		m.closed.Add(1)
	}
}

func (*grpcMetrics) TagConn(ctx context.Context, _ *stats.ConnTagInfo) context.Context { return ctx }
func (*grpcMetrics) TagRPC(ctx context.Context, _ *stats.RPCTagInfo) context.Context   { return ctx }
func (*grpcMetrics) HandleRPC(context.Context, stats.RPCStats)                         {}
