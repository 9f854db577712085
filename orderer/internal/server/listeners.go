package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"go.uber.org/zap"
	"google.golang.org/grpc"
	grpccredentials "google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
)

const (
	// clusterMessageBytes is the least that a listener with the cluster service lets through.
	clusterMessageBytes = 129 << 20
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

func (s *server) listenGRPC(name, section, host string, port int, tlsConfig *tls.Config, hasCluster bool) (*grpc.Server, error) {
	e, err := s.listen(name, section+".ListenPort", net.JoinHostPort(strings.Trim(host, "[]"), strconv.Itoa(port)))
	if err != nil {
		return nil, err
	}
	general := s.config.General
	maxReceive := general.MaxRecvMsgSize
	if hasCluster {
		maxReceive = max(maxReceive, clusterMessageBytes)
	}
	options := append(s.grpcMetrics.serverOptions(),
		grpc.MaxRecvMsgSize(maxReceive),
		grpc.ConnectionTimeout(general.ConnectionTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: general.Keepalive.ServerInterval, Timeout: general.Keepalive.ServerTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: general.Keepalive.ServerMinInterval, PermitWithoutStream: true}),
	)
	if tlsConfig != nil {
		options = append(options, grpc.Creds(loggedHandshakes{grpccredentials.NewTLS(tlsConfig)}))
	}
	server := grpc.NewServer(options...)
	e.serve = server.Serve
	e.stop = func() {
		defer time.AfterFunc(grace, server.Stop).Stop()
		server.GracefulStop()
	}
	return server, nil
}

// loggedHandshakes tells the operator why a client could not connect, which gRPC keeps to its debug log.
type loggedHandshakes struct {
	grpccredentials.TransportCredentials
}

func (l loggedHandshakes) ServerHandshake(raw net.Conn) (net.Conn, grpccredentials.AuthInfo, error) {
	conn, info, err := l.TransportCredentials.ServerHandshake(raw)
	// A probe of the port hangs up without a word.
	if err != nil && !errors.Is(err, io.EOF) {
		logger.Warnf("TLS handshake with %s failed: %.500q", raw.RemoteAddr(), err)
	}
	return conn, info, err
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
