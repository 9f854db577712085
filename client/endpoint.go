package client

import (
	"crypto/tls"
	"crypto/x509"
	"net"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// reconnecting finds an orderer that is back within seconds, where gRPC would take minutes.
var reconnecting = grpc.ConnectParams{
	Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 3 * time.Second},
	MinConnectTimeout: 20 * time.Second,
}

// endpoint is the connection to one orderer. It connects at the first call.
type endpoint struct {
	address     string
	authorities []*x509.Certificate
	conn        *grpc.ClientConn
	service     clientpb.GuaranteesClient

	// The mutex of the routes guards these.
	distance     time.Duration
	demotedUntil time.Time
}

func newEndpoint(address string, org *channelconfig.OrdererOrg, options Options) (*endpoint, error) {
	e := &endpoint{address: address, authorities: authoritiesOf(org), distance: unmeasured}
	transport := insecure.NewCredentials()
	if !options.Plaintext {
		config := &tls.Config{RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS12}
		if options.RootCAs != nil {
			config.RootCAs = options.RootCAs.Clone()
		}
		for _, authority := range e.authorities {
			config.RootCAs.AddCert(authority)
		}
		if options.Certificate != nil {
			config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return options.Certificate, nil }
		}
		transport = credentials.NewTLS(config)
	}
	var err error
	e.conn, err = grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(transport), grpc.WithContextDialer(options.Dial), grpc.WithConnectParams(reconnecting))
	if err != nil {
		return nil, err
	}
	e.service = clientpb.NewGuaranteesClient(e.conn)
	return e, nil
}

func authoritiesOf(org *channelconfig.OrdererOrg) []*x509.Certificate {
	return slices.Concat(org.TLSRoots, org.TLSIntermediates)
}

func (e *endpoint) serves(address string, org *channelconfig.OrdererOrg) bool {
	return e.address == address && slices.EqualFunc(e.authorities, authoritiesOf(org), (*x509.Certificate).Equal)
}

// clientAddress finds a node among its organisation's endpoints, since the
// topology has only its cluster address: the same address, or else the same
// host, or else any endpoint if the organisation runs just that superleaf.
func clientAddress(node *topology.Node, members *topology.Topology, endpoints []string) string {
	if slices.Contains(endpoints, node.Address) {
		return node.Address
	}
	host := func(address string) string {
		name, _, _ := net.SplitHostPort(address)
		return name
	}
	candidates := slices.DeleteFunc(slices.Clone(endpoints), func(address string) bool { return host(address) != host(node.Address) })
	sibling := func(other *topology.Superleaf) bool {
		return other != node.Superleaf && other.MSPID == node.Superleaf.MSPID
	}
	if len(candidates) == 0 && !slices.ContainsFunc(members.Superleaves(), sibling) {
		candidates = endpoints
	}
	if len(candidates) == 0 {
		return node.Address
	}
	return candidates[slices.Index(node.Superleaf.Nodes, node)%len(candidates)]
}
