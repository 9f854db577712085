package netgen

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/msp"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestParseShape(t *testing.T) {
	if shape, err := ParseShape("2X3x5"); err != nil || !reflect.DeepEqual(shape, [][]int{{5, 5, 5}, {5, 5, 5}}) {
		t.Errorf("2X3x5 is %v (%v)", shape, err)
	}
	for wanted, texts := range map[string][]string{
		"as in 3x4x1":  {"", "3", "3x4", "3x4x1x1", "3x4x1x", "0x4x1", "3x-4x1", "3x4x1.5", "3*4*1", "ax4x1", "3x99999x1"},
		"is too large": {"257x1x1", "1x1x8", "64x65x1", "65535x65535x65535"},
	} {
		for _, text := range texts {
			if _, err := ParseShape(text); err == nil || !strings.Contains(err.Error(), wanted) {
				t.Errorf("%q: want an error that says %q, got %v", text, wanted, err)
			}
		}
	}
}

func FuzzParseShape(f *testing.F) {
	f.Add("3x4x1")
	f.Add("256X016x1")
	f.Fuzz(func(t *testing.T, text string) {
		shape, err := ParseShape(text)
		if err != nil {
			return
		}
		groups, superleaves, nodes := len(shape), len(shape[0]), shape[0][0]
		again, err := ParseShape(fmt.Sprintf("%dx%dx%d", groups, superleaves, nodes))
		if err != nil || !reflect.DeepEqual(again, shape) || nodes < 1 || groups*superleaves*nodes > topology.MaxNodes {
			t.Fatalf("%q is read as %v (%v)", text, shape, err)
		}
	})
}

func TestGenesisHoldsTheNetwork(t *testing.T) {
	guest, err := NewOrg("GuestMSP", "guest", time.Now())
	must(t, err)
	visitor, err := guest.Enrol("User1", RoleClient)
	must(t, err)
	spec := Spec{
		Channel: "trade", Shape: [][]int{{1, 3}, {1}}, PeerProtocol: topology.PeerProtocolBFT,
		BatchSize: channelconfig.BatchSize{MaxMessageCount: 7, PreferredMaxBytes: 1 << 16, AbsoluteMaxBytes: 1 << 20},
	}
	spec.ApplicationOrgs = append(spec.ApplicationOrgs, guest.MSPConfig())
	network, err := Generate(spec)
	must(t, err)

	must(t, chain.CheckBlock(network.Genesis))
	config, err := channelconfig.FromBlock(network.Genesis)
	must(t, err)
	if config.ChannelID() != "trade" || config.ConsensusType() != topology.PeerProtocolBFT || config.BatchSize() != spec.BatchSize {
		t.Errorf("channel %q has type %q and batch size %v", config.ChannelID(), config.ConsensusType(), config.BatchSize())
	}
	decoded, err := topology.FromConfig(config)
	must(t, err)
	var names []string
	for _, node := range decoded.Nodes() {
		names = append(names, node.Name+"@"+node.Superleaf.MSPID)
	}
	const wanted = "bg1-sl1-n1@Orderer1MSP bg1-sl2-n1@Orderer2MSP bg1-sl2-n2@Orderer2MSP bg1-sl2-n3@Orderer2MSP bg2-sl1-n1@Orderer3MSP"
	if got := strings.Join(names, " "); got != wanted || !decoded.Equal(network.Topology) {
		t.Errorf("the nodes are %s, want %s", got, wanted)
	}
	for _, member := range append(network.OrdererAdmins, network.Client, network.Admin, network.Peer, visitor) {
		must(t, config.ValidateIdentity(member.Signer.Serialize()))
	}
}

func TestGenerateRefuses(t *testing.T) {
	one := [][]int{{1}}
	for wanted, spec := range map[string]Spec{
		"has 0 groups":       {},
		"has no superleaves": {Shape: [][]int{{}}},
		"has 0 nodes":        {Shape: [][]int{{0}}},
		"peers can follow":   {Shape: one, PeerProtocol: "kafka"},
		"write HOST:PORT":    {Shape: one, Address: func(int) string { return "nowhere" }},
		"out of range":       {Shape: one, Tuning: topology.Tuning{PipelineDepth: 99}},
	} {
		if _, err := Generate(spec); err == nil || !strings.Contains(err.Error(), wanted) {
			t.Errorf("want an error that says %q, got %v", wanted, err)
		}
	}
}

func TestWrittenCryptoLoads(t *testing.T) {
	network, err := Generate(Spec{Shape: [][]int{{1}}, Address: func(int) string { return "orderer.example:7050" }})
	must(t, err)
	dir := t.TempDir()
	must(t, network.WriteCrypto(dir))
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(network.TLSCAs())

	for _, test := range []struct {
		member             *Identity
		folder, side, host string
	}{
		{network.Nodes[0], "ordererOrganizations/orderer1/orderers/bg1-sl1-n1.orderer1", "server", "orderer.example"},
		{network.OrdererAdmins[0], "ordererOrganizations/orderer1/users/Admin@orderer1", "client", "127.0.0.1"},
		{network.Peer, "peerOrganizations/org1/peers/peer0.org1", "server", "localhost"},
		{network.Client, "peerOrganizations/org1/users/User1@org1", "client", "127.0.0.1"},
	} {
		home := filepath.Join(dir, test.folder)
		signer, err := msp.LoadSigner(filepath.Join(home, "msp"), test.member.Org.MSPID)
		must(t, err)
		if !bytes.Equal(signer.Serialize(), test.member.Signer.Serialize()) {
			t.Errorf("%s holds another identity", test.folder)
		}
		pair, err := tls.LoadX509KeyPair(filepath.Join(home, "tls", test.side+".crt"), filepath.Join(home, "tls", test.side+".key"))
		must(t, err)
		_, err = pair.Leaf.Verify(x509.VerifyOptions{Roots: roots, DNSName: test.host})
		must(t, err)
	}
	for _, authority := range []string{"ca", "tlsca"} {
		home := filepath.Join(dir, "ordererOrganizations/orderer1", authority)
		_, err := tls.LoadX509KeyPair(filepath.Join(home, authority+".orderer1-cert.pem"), filepath.Join(home, "priv_sk"))
		must(t, err)
		info, err := os.Stat(filepath.Join(home, "priv_sk"))
		must(t, err)
		if info.Mode().Perm() != 0o600 {
			t.Errorf("the key of the %s has mode %v", authority, info.Mode())
		}
	}
	if err := network.WriteCrypto(filepath.Join(dir, network.Client.TLSDir(), "ca.crt")); err == nil {
		t.Error("writing below a file succeeded")
	}
}
