package server

import (
	"bufio"
	"crypto/tls"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

// wantCode makes a call to a health service that was registered under the name service.
func wantCode(t *testing.T, client *fabrictest.Client, service string, want codes.Code) {
	t.Helper()
	err := client.Conn.Invoke(fabrictest.Context(t), "/"+service+"/Check", &grpc_health_v1.HealthCheckRequest{}, &grpc_health_v1.HealthCheckResponse{})
	if status.Code(err) != want {
		t.Fatalf("calling %s gave %v; want %s", service, err, want)
	}
}

const publicService, clusterService = "grpc.health.v1.Health", "test.Cluster"

func registerClusterService(cluster grpc.ServiceRegistrar) {
	description := grpc_health_v1.Health_ServiceDesc
	description.ServiceName = clusterService
	cluster.RegisterService(&description, health.NewServer())
}

// dialAsOrderer asks for the consenter, as another orderer does.
func (n *node) dialAsOrderer(t *testing.T, address string, who *netgen.Identity) *fabrictest.Client {
	config := n.TLS(who)
	config.NextProtos = []string{chain.ClusterProtocol}
	return fabrictest.Dial(t, address, credentials.NewTLS(config))
}

func TestMutualTLSTrustsChannelsAndListedCAs(t *testing.T) {
	n := newNode(t, netgen.Spec{})
	outsider := func(name string) *netgen.Identity {
		org, err := netgen.NewOrg(name, name, time.Now())
		fabrictest.Must(t, err)
		user, err := org.Enrol("user", netgen.RoleClient)
		fabrictest.Must(t, err)
		return user
	}
	listed := outsider("listed")
	n.config.General.TLS.ClientRootCAs = []string{n.Write(t, "listed.crt", listed.Org.TLSCA.PEM)}
	n.start(t)
	wantCode(t, n.Connect(t, listed), publicService, codes.OK)
	wantCode(t, n.Connect(t, n.Client), publicService, codes.Unavailable)
	n.Join(t, "a", n.Config)
	wantCode(t, n.Connect(t, n.Client), publicService, codes.OK)
	wantCode(t, n.Connect(t, nil), publicService, codes.Unavailable)
	wantCode(t, n.Connect(t, outsider("other")), publicService, codes.Unavailable)
	n.Administer(t, fabrictest.Request{Method: http.MethodDelete, Path: fabrictest.ChannelsPath + "/a"}).Want(t, http.StatusNoContent)
	wantCode(t, n.Connect(t, n.Client), publicService, codes.Unavailable)
}

func TestClientsNeedNoCertificateUnlessAsked(t *testing.T) {
	for _, withTLS := range []bool{true, false} {
		n := newNode(t, netgen.Spec{})
		n.config.General.TLS.Enabled, n.config.General.TLS.ClientAuthRequired = withTLS, false
		n.lend = func(host chain.Host) { registerClusterService(host.Cluster) }
		n.start(t, "a")
		n.client = n.Connect(t, nil)
		if !withTLS {
			n.client = fabrictest.Dial(t, n.Address, insecure.NewCredentials())
		}
		n.submit(t, "a", success)
		n.client.Seek(t, n.Client.Signer, "a", stored(0)).Want(t, 2, common.Status_NOT_FOUND)
		wantCode(t, n.client, clusterService, codes.Unimplemented)
	}
}

func TestSharedPortKeepsOrderersAndClientsApart(t *testing.T) {
	n := newNode(t, netgen.Spec{})
	n.lend = func(host chain.Host) { registerClusterService(host.Cluster) }
	n.start(t, "a")
	other := n.dialAsOrderer(t, n.Address, n.Client)
	wantCode(t, other, clusterService, codes.OK)
	wantCode(t, other, publicService, codes.Unimplemented)
	wantCode(t, n.client, clusterService, codes.Unimplemented)
	wantCode(t, n.client, publicService, codes.OK)
}

func TestSeparateClusterListener(t *testing.T) {
	n := newNode(t, netgen.Spec{})
	server, client := n.Path(n.Peer.TLSDir()), n.Path(n.Admin.TLSDir())
	cluster := &n.config.General.Cluster
	cluster.ListenAddress, cluster.ListenPort = "127.0.0.1", int(netip.MustParseAddrPort(n.Spare).Port())
	cluster.ServerCertificate, cluster.ServerPrivateKey = server+"/server.crt", server+"/server.key"
	cluster.ClientCertificate, cluster.ClientPrivateKey = client+"/client.crt", client+"/client.key"
	dialsWith := make(chan *tls.Certificate, 1)
	n.lend = func(host chain.Host) {
		registerClusterService(host.Cluster)
		dialsWith <- host.ClientCertificate()
	}
	n.start(t, "a")
	if !(<-dialsWith).Leaf.Equal(n.Admin.TLS.Leaf) {
		t.Error("the consenter did not get the cluster's client certificate")
	}
	n.wantCertificate(t, n.Spare, n.Peer)
	other := n.dialAsOrderer(t, n.Spare, n.Client)
	wantCode(t, other, clusterService, codes.OK)
	wantCode(t, other, publicService, codes.Unimplemented)
	wantCode(t, n.client, clusterService, codes.Unimplemented)
	wantCode(t, n.dialAsOrderer(t, n.Address, n.Client), clusterService, codes.Unimplemented)
	wantCode(t, n.dialAsOrderer(t, n.Spare, nil), clusterService, codes.Unavailable)
}

func (n *node) wantCertificate(t *testing.T, address string, holder *netgen.Identity) {
	t.Helper()
	conn, err := tls.Dial("tcp", address, n.TLS(n.OrdererAdmins[0]))
	fabrictest.Must(t, err)
	defer conn.Close()
	if got := conn.ConnectionState().PeerCertificates[0]; !got.Equal(holder.TLS.Leaf) {
		t.Fatalf("%s shows the certificate of %s; want that of %s", address, got.Subject, holder.Name)
	}
}

func TestRenewedCertificateNeedsNoRestart(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	n.submit(t, "a", success)
	n.wantCertificate(t, n.Address, n.Nodes[0])
	for _, name := range []string{"server.crt", "server.key"} {
		fabrictest.Must(t, os.Rename(n.Path(n.Peer.TLSDir(), name), n.Path(n.Nodes[0].TLSDir(), name)))
	}
	n.wantCertificate(t, n.Address, n.Peer)
	n.wantCertificate(t, n.AdminAddress, n.Peer)
	n.submit(t, "a", success)
}

func TestOperationsOverTLSAndProfiles(t *testing.T) {
	n := newNode(t, netgen.Spec{})
	n.config.Operations.TLS = n.config.Admin.TLS
	n.config.Operations.TLS.ClientAuthRequired = false
	n.config.General.Profile = localconfig.Profile{Enabled: true, Address: n.Spare}
	n.start(t)
	for _, test := range []struct {
		address, path string
		tls           *tls.Config
		want          int
	}{
		{n.OperationsAddress, "/healthz", n.TLS(nil), http.StatusOK},
		{n.OperationsAddress, "/logspec", n.TLS(nil), http.StatusUnauthorized},
		{n.OperationsAddress, "/logspec", n.TLS(n.OrdererAdmins[0]), http.StatusOK},
		{n.OperationsAddress, "/metrics", n.TLS(n.OrdererAdmins[0]), http.StatusNotFound},
		{n.OperationsAddress, "/status", n.TLS(nil), http.StatusUnauthorized},
		{n.OperationsAddress, "/status.json", n.TLS(nil), http.StatusUnauthorized},
		{n.OperationsAddress, "/status", n.TLS(n.OrdererAdmins[0]), http.StatusOK},
		{n.OperationsAddress, "/status.json", n.TLS(n.OrdererAdmins[0]), http.StatusOK},
		{n.Spare, "/debug/pprof/heap", nil, http.StatusOK},
	} {
		reply, err := fabrictest.Request{Path: test.path}.Send(test.address, test.tls)
		fabrictest.Must(t, err)
		reply.Want(t, test.want)
	}
}

func TestStatsd(t *testing.T) {
	n := newNode(t, netgen.Spec{})
	sink, err := net.ListenPacket("udp", "127.0.0.1:0")
	fabrictest.Must(t, err)
	defer sink.Close()
	n.config.Metrics = localconfig.Metrics{Provider: "statsd", Statsd: localconfig.Statsd{
		Network: "udp", Address: sink.LocalAddr().String(), Prefix: "node", WriteInterval: 20 * time.Millisecond,
	}}
	n.start(t, "a")
	// Datagrams may be lost, so each round counts another envelope.
	fabrictest.Await(t, func() error {
		n.submit(t, "a", success)
		fabrictest.Must(t, sink.SetReadDeadline(time.Now().Add(time.Second)))
		for lines := bufio.NewReader(sink.(net.Conn)); ; {
			if line, err := lines.ReadString('\n'); err != nil || strings.HasPrefix(line, "node.broadcast.processed_count.a.MESSAGE.SUCCESS:") {
				return err
			}
		}
	})
}

func TestStartNamesTheSettingAtFault(t *testing.T) {
	for want, spoil := range map[string]func(*testing.T, *node){
		"line 9: General.LocalMSPDir: ": func(t *testing.T, n *node) {
			fabrictest.Must(t, os.RemoveAll(n.Path(n.Nodes[0].MSPDir(), "keystore")))
		},
		"line 6: General.TLS.Certificate: there is no file": func(_ *testing.T, n *node) { n.config.General.TLS.Certificate += "x" },
		"line 7: General.TLS.PrivateKey: ":                  func(_ *testing.T, n *node) { n.config.General.TLS.PrivateKey = n.Path(n.Peer.TLSDir(), "server.key") },
		"Admin.TLS.ClientRootCAs: ":                         func(_ *testing.T, n *node) { n.config.Admin.TLS.ClientRootCAs = []string{n.ConfigPath} },
		"General.Cluster.RootCAs: there is no file":         func(_ *testing.T, n *node) { n.config.General.Cluster.RootCAs = []string{n.Path("absent")} },
		"Operations.TLS.Certificate: it is not set":         func(_ *testing.T, n *node) { n.config.Operations.TLS.Enabled = true },
		"line 12: FileLedger.Location: ":                    func(t *testing.T, n *node) { n.Write(t, "data", nil) },
		"Operations.ListenAddress: listen tcp":              func(_ *testing.T, n *node) { n.config.Operations.ListenAddress = n.Address },
	} {
		t.Run(want, func(t *testing.T) {
			n := newNode(t, netgen.Spec{})
			spoil(t, n)
			err := n.run(fabrictest.Context(t))
			msptest.WantError(t, err, want)
			msptest.WantError(t, err, n.ConfigPath)
		})
	}
}
