package server

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.uber.org/zap"
	"google.golang.org/grpc"
	grpccredentials "google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
)

const (
	clusterMessageBytes = 129 << 20
	// Fixed windows spare each vote the pings with which gRPC sizes them.
	clusterStreamWindow, clusterConnectionWindow = 8 << 20, 32 << 20
	// Left to itself, gRPC widens a busy client's window to 16 MiB, and keeps that much for each stream that is held back.
	clientStreamWindow, clientConnectionWindow = 256 << 10, 16 << 20
	// A message that is over the limit by at most explainedBytes is read, so that its refusal can name the setting.
	explainedBytes = 1 << 20
	// grace is how long last answers may take to leave at shutdown.
	grace = 500 * time.Millisecond

	httpReadTimeout = 30 * time.Second
	httpIdleTimeout = 2 * time.Minute
)

// endpoint is a bound port and the server for it.
type endpoint struct {
	name     string
	listener net.Listener
	serve    func(net.Listener) error
	stop     func()
}

// listen binds the address in setting key. Nothing is served until the endpoint is.
func (s *server) listen(name, key, address string) (*endpoint, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, s.config.Blame(key, fmt.Errorf("%w; choose a free port on an address of this machine", err))
	}
	e := &endpoint{name: name, listener: listener}
	s.endpoints = append(s.endpoints, e)
	return e, nil
}

// listenGRPC hands other orderers' connections to consenter, unless that is nil.
func (s *server) listenGRPC(name, section, host string, port int, tlsConfig *tls.Config, consenter *handover) (*grpc.Server, error) {
	e, err := s.listen(name, section+".ListenPort", net.JoinHostPort(strings.Trim(host, "[]"), strconv.Itoa(port)))
	if err != nil {
		return nil, err
	}
	options := []grpc.ServerOption{
		grpc.MaxRecvMsgSize(s.config.General.MaxRecvMsgSize + explainedBytes),
		grpc.StaticStreamWindowSize(clientStreamWindow), grpc.StaticConnWindowSize(clientConnectionWindow),
	}
	if tlsConfig != nil {
		options = append(options, grpc.Creds(handshakes{grpccredentials.NewTLS(tlsConfig), consenter}), grpc.ReadBufferSize(0)) // TLS has a buffer
	}
	if consenter != nil {
		consenter.address = e.listener.Addr()
	}
	return s.newGRPC(e, options...), nil
}

// listenConsenter follows the listenGRPC that was given the same handover.
func (s *server) listenConsenter(listener *handover) *grpc.Server {
	e := &endpoint{name: "the consenter", listener: listener}
	s.endpoints = append(s.endpoints, e)
	return s.newGRPC(e, grpc.Creds(alreadySecured{grpccredentials.NewTLS(nil)}), grpc.ReadBufferSize(0), grpc.MaxRecvMsgSize(clusterMessageBytes),
		grpc.StaticStreamWindowSize(clusterStreamWindow), grpc.StaticConnWindowSize(clusterConnectionWindow))
}

func (s *server) newGRPC(e *endpoint, options ...grpc.ServerOption) *grpc.Server {
	general := s.config.General
	server := grpc.NewServer(slices.Concat(options, s.grpcMetrics.serverOptions(), []grpc.ServerOption{
		grpc.ConnectionTimeout(general.ConnectionTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: general.Keepalive.ServerInterval, Timeout: general.Keepalive.ServerTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: general.Keepalive.ServerMinInterval, PermitWithoutStream: true}),
	})...)
	e.serve = server.Serve
	e.stop = func() {
		defer time.AfterFunc(grace, server.Stop).Stop()
		server.GracefulStop()
	}
	return server
}

func (s *server) listenHTTP(name, key, address string, tlsConfig *tls.Config) (*http.Server, error) {
	e, err := s.listen(name, key, address)
	if err != nil {
		return nil, err
	}
	if tlsConfig != nil {
		e.listener = tls.NewListener(e.listener, tlsConfig)
	}
	server := &http.Server{ReadTimeout: httpReadTimeout, IdleTimeout: httpIdleTimeout, ErrorLog: zap.NewStdLog(logger.Zap())}
	e.serve = server.Serve
	e.stop = func() {
		ctx, cancel := context.WithTimeout(context.Background(), grace)
		defer cancel()
		if server.Shutdown(ctx) != nil {
			server.Close()
		}
	}
	return server, nil
}
