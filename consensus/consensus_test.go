package consensus_test

import (
	"crypto/tls"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/ledger"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

func generate(t *testing.T, shape ...[]int) *netgen.Network {
	network, err := netgen.Generate(netgen.Spec{Shape: shape})
	fabrictest.Must(t, err)
	return network
}

func hostOf(t *testing.T, identity *netgen.Identity) chain.Host {
	return chain.Host{
		Signer: identity.Signer, Cluster: grpc.NewServer(), Dir: filepath.Join(t.TempDir(), "consensus"),
		ClientCertificate: func() *tls.Certificate { return &identity.TLS },
	}
}

func consenterOn(t *testing.T, host chain.Host) chain.Consenter {
	consenter, err := consensus.New(host)
	fabrictest.Must(t, err)
	t.Cleanup(consenter.Close)
	return consenter
}

func edited(t *testing.T, network *netgen.Network, edit fabrictest.Edit) *channelconfig.Config {
	config := proto.CloneOf(network.Config)
	edit(config.ChannelGroup)
	parsed, err := channelconfig.New(network.Channel, config)
	fabrictest.Must(t, err)
	return parsed
}

func unchanged(*common.ConfigGroup) {}

func TestNewNamesWhatTheHostMustHave(t *testing.T) {
	node := generate(t, []int{1}).Nodes[0]
	for want, remove := range map[string]func(*chain.Host){
		"signer":             func(host *chain.Host) { host.Signer = nil },
		"cluster listener":   func(host *chain.Host) { host.Cluster = nil },
		"client certificate": func(host *chain.Host) { host.ClientCertificate = nil },
		"folder":             func(host *chain.Host) { host.Dir = "" },
	} {
		host := hostOf(t, node)
		remove(&host)
		_, err := consensus.New(host)
		msptest.WantError(t, err, want)
	}
}

func newLedger(t *testing.T, network *netgen.Network) *ledger.Ledger {
	blocks, err := ledger.Create(vfs.OS, filepath.Join(t.TempDir(), "ledger"), network.Genesis, ledger.Options{})
	fabrictest.Must(t, err)
	t.Cleanup(func() { fabrictest.Must(t, blocks.Close()) })
	return blocks
}

func TestRemoveChainDeletesWhatTheChainStoredAndNothingElse(t *testing.T) {
	network := generate(t, []int{1})
	host := hostOf(t, network.Nodes[0])
	consenter := consenterOn(t, host)
	fabrictest.Must(t, consenter.RemoveChain(network.Channel)) // before there is any folder

	running, err := consenter.HandleChain(newLedger(t, network))
	fabrictest.Must(t, err)
	running.Start()
	running.Halt()
	own, other := filepath.Join(host.Dir, network.Channel), filepath.Join(host.Dir, "other")
	fabrictest.Must(t, os.Mkdir(other, 0o700))

	for _, name := range []string{"", ".", "..", "../consensus", "other/", "other/..", other} {
		msptest.WantError(t, consenter.RemoveChain(name), "cannot be the name of a channel's folder")
	}
	_, err = os.Stat(filepath.Join(own, "superleaf1-node1", "log"))
	fabrictest.Must(t, err)
	fabrictest.Must(t, consenter.RemoveChain(network.Channel))
	if _, err := os.Stat(own); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("the channel's folder is still there: %v", err)
	}
	_, err = os.Stat(other)
	fabrictest.Must(t, err)
}
