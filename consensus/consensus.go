// Package consensus is the RCanopus consenter: Raft in a superleaf, SmartBFT in
// a group, and all groups ordering in parallel.
package consensus

import (
	"errors"
	"fmt"
	"path/filepath"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-lib-go/common/metrics/disabled"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/node"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

var logger = flogging.MustGetLogger("orderer.consensus.rcanopus")

type consenter struct {
	host    chain.Host
	network *transport.GRPC
	metrics *node.Metrics
}

// New returns the consenter of one process. It registers a service with
// host.Cluster, which must not be serving yet.
func New(host chain.Host) (chain.Consenter, error) {
	if host.Signer == nil || host.Cluster == nil || host.ClientCertificate == nil || host.Dir == "" {
		return nil, errors.New("the consenter needs a signer, a cluster listener, a client certificate and a folder")
	}
	if host.Metrics == nil {
		host.Metrics = &disabled.Provider{}
	}
	network := transport.NewGRPC(transport.Options{
		Signer: host.Signer, Server: host.Cluster, ClientCertificate: host.ClientCertificate,
		DialTimeout: host.DialTimeout, Trust: host.Trust, Metrics: host.Metrics,
	})
	return &consenter{host, network, node.NewMetrics(host.Metrics)}, nil
}

func (c *consenter) HandleChain(ledger chain.Ledger) (chain.Chain, error) {
	config := ledger.Config()
	if err := c.CheckConfig(config); err != nil {
		return nil, err
	}
	dir, err := c.dirOf(config.ChannelID())
	if err != nil {
		return nil, err
	}
	channelLogger := logger.With("channel", config.ChannelID())
	if warning := topology.Warning(config); warning != "" {
		channelLogger.Warn(warning)
	}
	running, err := node.NewChain(node.Config{
		Ledger: ledger, Signer: c.host.Signer, Network: c.network, FS: vfs.OS, Dir: dir, Metrics: c.metrics, Logger: channelLogger,
		CheckUpdate: c.host.CheckUpdate,
	})
	if err != nil {
		return nil, err
	}
	return running, nil
}

func (c *consenter) RemoveChain(channelID string) error {
	dir, err := c.dirOf(channelID)
	if err != nil {
		return err
	}
	if err := vfs.OS.MkdirAll(c.host.Dir); err != nil {
		return err
	}
	if err := vfs.OS.RemoveAll(dir); err != nil {
		return err
	}
	return vfs.OS.SyncDir(c.host.Dir)
}

func (c *consenter) dirOf(channelID string) (string, error) {
	if !filepath.IsLocal(channelID) || filepath.Base(channelID) != channelID || channelID == "." {
		return "", fmt.Errorf("%.300q cannot be the name of a channel's folder", channelID)
	}
	return filepath.Join(c.host.Dir, channelID), nil
}

func (c *consenter) Close() { c.network.Close() }
