// Package server puts the parts of an orderer together, and runs them.
package server

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"github.com/hyperledger/fabric-lib-go/healthz"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/orderer/internal/broadcast"
	"github.com/rcanopus/rcanopus/orderer/internal/channels"
	"github.com/rcanopus/rcanopus/orderer/internal/credentials"
	"github.com/rcanopus/rcanopus/orderer/internal/deliver"
	"github.com/rcanopus/rcanopus/orderer/internal/follower"
	"github.com/rcanopus/rcanopus/orderer/internal/guarantees"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
	"github.com/rcanopus/rcanopus/orderer/internal/message"
	"github.com/rcanopus/rcanopus/orderer/internal/operations"
	"github.com/rcanopus/rcanopus/orderer/internal/participation"
	"github.com/rcanopus/rcanopus/orderer/internal/statuspage"
)

// leastAnswerTime keeps a short DialTimeout from making followers restless.
const leastAnswerTime = time.Second

var logger = flogging.MustGetLogger("orderer.server")

type server struct {
	config      *localconfig.Config
	metrics     metrics.Provider
	grpcMetrics *grpcMetrics
	health      *healthz.HealthHandler
	// certificates is the node's own, by role.
	certificates map[string]func() *x509.Certificate

	endpoints []*endpoint
	// cluster is nil without a separate port for other orderers. Consenting shares theirs.
	general, cluster, consenting *grpc.Server
	admin, ops                   *http.Server

	store     *channels.Store
	consenter chain.Consenter
	dialer    follower.Dialer
	registry  *channels.Registry
}

// Run serves until ctx ends or a listener fails, and then stops in good order.
func Run(ctx context.Context, config *localconfig.Config, newConsenter func(chain.Host) (chain.Consenter, error)) error {
	// Workers and watchers must outlive the streams, which end after ctx.
	background, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	s := &server{
		config: config, metrics: operations.NewMetrics(background, config.Metrics),
		health: healthz.NewHealthHandler(), certificates: map[string]func() *x509.Certificate{},
	}
	s.grpcMetrics = newGRPCMetrics(s.metrics)
	err := s.open(newConsenter)
	if err == nil {
		s.registerServices(background)
		go credentials.WatchExpiry(background, s.metrics, config.General.Cluster.CertExpirationWarningThreshold, s.expiring)
		err = s.serve(ctx)
	}
	return errors.Join(err, s.close())
}

// open takes the lock before the ports, so that a second process names the real cause.
func (s *server) open(newConsenter func(chain.Host) (chain.Consenter, error)) error {
	signer, err := credentials.LoadSigner(s.config)
	if err != nil {
		return err
	}
	s.certificates["enrolment"] = signer.Certificate
	secure, err := s.loadTLS()
	if err != nil {
		return err
	}
	if s.store, err = channels.OpenStore(vfs.OS, s.config.LedgerLocation); err != nil {
		return s.config.Blame("FileLedger.Location", err)
	}
	if err := s.bind(secure); err != nil {
		return err
	}
	s.logNotices(secure)
	host := chain.Host{
		Signer: signer, Metrics: s.metrics, Cluster: s.consenting, Dir: s.store.ConsenterDir(),
		DialTimeout: s.config.General.Cluster.DialTimeout, Trust: secure.trust,
		ClientCertificate: func() *tls.Certificate { return &tls.Certificate{} },
		CheckUpdate: func(ctx context.Context, ledger chain.Ledger, current, next *channelconfig.Config) error {
			return s.dialer.CheckUpdate(ctx, s.consenter, ledger, current, next)
		},
	}
	if secure.client != nil {
		host.ClientCertificate = secure.client.Current
	}
	consenter, err := newConsenter(host)
	if err != nil {
		return fmt.Errorf("cannot start the consenter: %w", err)
	}
	s.consenter = consenter
	s.dialer = follower.Dialer{
		Signer: signer, Certificate: host.ClientCertificate, Trust: host.Trust, Members: consenter.Members,
		Timeout: max(host.DialTimeout, leastAnswerTime), MaxBlockBytes: s.config.General.MaxRecvMsgSize,
	}
	s.registry, err = channels.Open(channels.Options{
		Store: s.store, Consenter: consenter, Signer: signer, Dialer: s.dialer, Metrics: s.metrics, Health: s.health,
		NoExpirationChecks: s.config.General.Authentication.NoExpirationChecks,
	})
	if err != nil {
		return s.config.Blame("FileLedger.Location", err)
	}
	return nil
}

func (s *server) bind(secure tlsConfigs) (err error) {
	general := s.config.General
	var shared *handover
	if secure.cluster == nil && secure.general != nil {
		shared = newHandover()
	}
	if s.general, err = s.listenGRPC("Broadcast and Deliver", "General", general.ListenAddress, general.ListenPort, secure.general, shared); err != nil {
		return err
	}
	switch {
	case shared != nil:
		s.consenting = s.listenConsenter(shared)
	case secure.cluster == nil:
		s.consenting = grpc.NewServer() // never served: orderers do not talk without TLS
	default:
		own := newHandover()
		if s.cluster, err = s.listenGRPC("the cluster", "General.Cluster", general.Cluster.ListenAddress, general.Cluster.ListenPort, secure.cluster, own); err != nil {
			return err
		}
		s.consenting = s.listenConsenter(own)
	}
	if s.admin, err = s.listenHTTP("the admin API", "Admin.ListenAddress", s.config.Admin.ListenAddress, secure.admin); err != nil {
		return err
	}
	if s.ops, err = s.listenHTTP("the operations API", "Operations.ListenAddress", s.config.Operations.ListenAddress, secure.operations); err != nil {
		return err
	}
	if general.Profile.Enabled {
		profiles, err := s.listenHTTP("profiles", "General.Profile.Address", general.Profile.Address, nil)
		if err != nil {
			return err
		}
		profiles.Handler = operations.NewProfileHandler()
	}
	return nil
}

func (s *server) logNotices(secure tlsConfigs) {
	if len(s.config.Ignored) > 0 {
		logger.Infof("These settings have no effect here: %s", strings.Join(s.config.Ignored, ", "))
	}
	if secure.client == nil {
		logger.Warn("Without TLS this node cannot work with other orderers, so it can run only channels of one node; set General.TLS.Enabled")
	}
	general := s.config.General
	if general.Authentication.NoExpirationChecks || general.TLS.TLSHandshakeTimeShift+secure.trust.TimeShift > 0 {
		logger.Warn("Expired certificates are let in; once all are renewed, remove NoExpirationChecks and TLSHandshakeTimeShift")
	}
	mutual := general.TLS.Enabled && general.TLS.ClientAuthRequired
	if general.Throttling.Rate > 0 && !mutual {
		logger.Warn("General.Throttling.Rate has no effect without mutual TLS; set General.TLS.Enabled and ClientAuthRequired")
	}
}

type atomicBroadcast struct {
	broadcast *broadcast.Handler
	deliver   *deliver.Handler
}

func (a atomicBroadcast) Broadcast(rpc orderer.AtomicBroadcast_BroadcastServer) error {
	return a.broadcast.Broadcast(rpc)
}

func (a atomicBroadcast) Deliver(rpc orderer.AtomicBroadcast_DeliverServer) error {
	return a.deliver.Deliver(rpc, message.ClientOf(rpc.Context()))
}

// clusterDeliver is what a separate cluster listener serves of AtomicBroadcast, for followers and roll calls.
type clusterDeliver struct{ deliver *deliver.Handler }

func (clusterDeliver) Broadcast(orderer.AtomicBroadcast_BroadcastServer) error {
	return status.Error(codes.Unimplemented, "this port is for other orderers; broadcast to General.ListenPort")
}

func (c clusterDeliver) Deliver(rpc orderer.AtomicBroadcast_DeliverServer) error {
	return c.deliver.Deliver(rpc, message.ClusterClientOf(rpc.Context()))
}

func (s *server) registerServices(ctx context.Context) {
	general := s.config.General
	blocks := deliver.New(deliver.Options{
		Channels: s.registry, Metrics: s.metrics, MaxReceiveBytes: general.MaxRecvMsgSize, MaxSendBytes: general.MaxSendMsgSize,
		TimeWindow: general.Authentication.TimeWindow, KeyHash: s.dialer.KeyHash(),
	})
	if s.cluster != nil {
		orderer.RegisterAtomicBroadcastServer(s.cluster, clusterDeliver{blocks})
	}
	orderer.RegisterAtomicBroadcastServer(s.general, atomicBroadcast{
		broadcast.New(ctx, broadcast.Options{
			Channels: s.registry, Metrics: s.metrics, MaxMessageBytes: general.MaxRecvMsgSize,
			Rate: general.Throttling.Rate, InactivityTimeout: general.Throttling.InactivityTimeout,
			AwaitCommit: s.config.Consensus.Ack == localconfig.AckCommitted,
		}),
		blocks,
	})
	clientpb.RegisterGuaranteesServer(s.general, guarantees.New(guarantees.Options{
		Channels: s.registry, Authentication: general.Authentication, MaxSendBytes: general.MaxSendMsgSize, Rate: s.config.Consensus.QueryRate,
	}))
	serving := health.NewServer()
	serving.SetServingStatus(orderer.AtomicBroadcast_ServiceDesc.ServiceName, grpc_health_v1.HealthCheckResponse_SERVING)
	grpc_health_v1.RegisterHealthServer(s.general, serving)
	s.ops.Handler = operations.NewHandler(s.health, s.config.Metrics.Provider == "prometheus", statuspage.Source{
		Channels: s.registry, Warning: general.Cluster.CertExpirationWarningThreshold,
		Expiries: func() map[string]time.Time { return credentials.FirstEnds(s.expiring()) },
	})
	s.admin.Handler = participation.NewHandler(s.registry, s.config.MaxRequestBodySize)
}

func (s *server) serve(ctx context.Context) error {
	failed := make(chan error, len(s.endpoints))
	for _, e := range s.endpoints {
		logger.Infof("Serving %s on %s", e.name, e.listener.Addr())
		go func() { failed <- fmt.Errorf("cannot go on serving %s: %w", e.name, e.serve(e.listener)) }()
	}
	logger.Info("Beginning to serve requests")
	select {
	case <-ctx.Done():
		logger.Info("Stopping")
		return nil
	case err := <-failed:
		return err
	}
}

// close halts the chains first, so that waiting clients get a status before their connections end.
func (s *server) close() (err error) {
	if s.registry != nil {
		s.registry.Halt()
	}
	if s.consenter != nil {
		s.consenter.Close()
	}
	var stopping sync.WaitGroup
	for _, e := range s.endpoints {
		stopping.Go(func() {
			e.stop()
			e.listener.Close() // in case it was never served
		})
	}
	stopping.Wait()
	if s.registry != nil {
		err = s.registry.Close()
	}
	if s.store != nil {
		err = errors.Join(err, s.store.Close())
	}
	return err
}
