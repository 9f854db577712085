package server

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/orderer/internal/follower"
)

func TestSeparateClusterListenerDeliversAndNamesTheKey(t *testing.T) {
	n := newNode(t, netgen.Spec{})
	cluster, dir := &n.config.General.Cluster, n.Path(n.Nodes[0].TLSDir())
	cluster.ListenAddress, cluster.ListenPort = "127.0.0.1", int(netip.MustParseAddrPort(n.Spare).Port())
	cluster.ServerCertificate, cluster.ServerPrivateKey = dir+"/server.crt", dir+"/server.key"
	n.start(t, "a")
	other := fabrictest.Dial(t, n.Spare, credentials.NewTLS(n.TLS(n.Client)))
	other.Seek(t, n.Client.Signer, "a", stored(0)).Want(t, 0, common.Status_BAD_REQUEST)

	other.TLSHash = n.client.TLSHash
	delivery := other.Seek(t, n.Client.Signer, "a", stored(0))
	delivery.Want(t, 1, common.Status_NOT_FOUND)
	header, err := delivery.Header()
	if want := []string{follower.KeyHash(n.Nodes[0].Key.Public())}; err != nil || !slices.Equal(header.Get(follower.KeyHeader), want) {
		t.Fatalf("the header is %v (%v); want the key %s", header, err, want)
	}
	if _, err := other.Broadcast(fabrictest.Context(t), n.transactions(t, "a", 1, 10)...); status.Code(err) != codes.Unimplemented {
		t.Fatalf("a broadcast on the cluster's port gave %v", err)
	}
}
