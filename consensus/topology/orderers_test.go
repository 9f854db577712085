package topology_test

import (
	"strings"
	"testing"

	"github.com/hyperledger/fabric-config/configtx"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

const prepare = `"rcanopus config prepare"`

// under returns a copy of the channel that runs a protocol.
func (c *channel) under(tb testing.TB, protocol topology.Protocol, options topology.WriteOptions) *channel {
	tb.Helper()
	c = c.copyFor(tb)
	var err error
	c.Topology, err = c.Topology.WithProtocol(protocol)
	must(tb, err)
	must(tb, c.Topology.Write(c.Config.ChannelGroup, options))
	return c
}

func (c *channel) mustRead() *topology.Topology {
	c.tb.Helper()
	members, err := c.read()
	must(c.tb, err)
	return members
}

func (c *channel) editOrderers(change func(*common.Orderers)) {
	edit(c, &c.orderer().Values["Orderers"].Value, &common.Orderers{}, change)
}

func TestEditOfTheOrderersValueIsRefused(t *testing.T) {
	base := newChannel(t, "")
	for name, change := range map[string]func(*common.Consenter){
		"host":               func(c *common.Consenter) { c.Host = "elsewhere" },
		"port":               func(c *common.Consenter) { c.Port++ },
		"client certificate": func(c *common.Consenter) { c.ClientTlsCert = base.Peer.Certificate },
		"server certificate": func(c *common.Consenter) { c.ServerTlsCert = base.Peer.Certificate },
	} {
		t.Run(name, func(t *testing.T) {
			for _, protocol := range []topology.Protocol{topology.Protocol1, topology.Protocol2} {
				c := base.under(t, protocol, topology.WriteOptions{})
				before := c.mustRead()
				c.editOrderers(func(o *common.Orderers) { change(o.ConsenterMapping[1]) })
				edited := c.mustRead()
				wantError(t, topology.CheckProposal(before, edited), "(ID 2)", prepare)
				if err := topology.CheckChange(before, edited); (err != nil) != (protocol == topology.Protocol2) {
					t.Errorf("at commit under protocol %d: %v", protocol, err)
				}
				// A channel that has the edit may keep it, or undo it.
				must(t, topology.CheckProposal(edited, c.mustRead()))
				must(t, topology.CheckProposal(edited, before))
			}
		})
	}
}

func TestAddedOrRemovedConsenterNamesTheCommand(t *testing.T) {
	base := newChannel(t, "")
	for _, change := range []func(*common.Orderers){
		func(o *common.Orderers) { o.ConsenterMapping = append(o.ConsenterMapping, &common.Consenter{Id: 7}) },
		func(o *common.Orderers) { o.ConsenterMapping = o.ConsenterMapping[1:] },
	} {
		c := base.copyFor(t)
		c.editOrderers(change)
		_, err := c.read()
		wantError(t, err, prepare)
	}
}

func TestNodeMovesWithItsEntry(t *testing.T) {
	c := newChannel(t, "").under(t, topology.Protocol2, topology.WriteOptions{})
	before := c.mustRead()
	c.Topology.Node(2).Address = "[::1]:7050"
	must(t, c.Topology.Write(c.Config.ChannelGroup, topology.WriteOptions{}))
	must(t, topology.CheckProposal(before, c.mustRead()))
}

func TestFabricConfigReadsAChannelOfProtocol2(t *testing.T) {
	c := newChannel(t, "").under(t, topology.Protocol2, topology.WriteOptions{})
	library := configtx.New(c.Config)
	read, err := library.Orderer().Configuration()
	must(t, err)
	if raft := read.EtcdRaft; read.OrdererType != "etcdraft" || len(raft.Consenters) > 0 || raft.Options.TickInterval != "500ms" ||
		read.BatchSize.MaxMessageCount != c.parsed().BatchSize().MaxMessageCount {
		t.Errorf("the library reads %q, %+v and %+v", read.OrdererType, raft, read.BatchSize)
	}
	_, err = library.Channel().Configuration()
	must(t, err)
	if warning := topology.Warning(c.parsed()); warning != "" {
		t.Errorf("the channel has the warning %q", warning)
	}
}

func TestOtherChannelsGetNoMetadata(t *testing.T) {
	base := newChannel(t, "")
	for protocol, peerProtocol := range map[topology.Protocol]string{topology.Protocol1: topology.PeerProtocolRaft, topology.Protocol2: topology.PeerProtocolBFT} {
		c := base.under(t, protocol, topology.WriteOptions{PeerProtocol: peerProtocol})
		if got := c.orderer().Values["ConsensusType"].Value; string(got) != string(c.marshal(&orderer.ConsensusType{Type: peerProtocol})) {
			t.Errorf("protocol %d with %s has the consensus type %q", protocol, peerProtocol, got)
		}
	}
}

func TestWarningNamesAHazard(t *testing.T) {
	c := newChannel(t, "")
	c.orderer().Values["ConsensusType"].Value = c.marshal(&orderer.ConsensusType{Type: "etcdraft", Metadata: []byte{0xff}})
	c.wantTopology(c.Topology)
	if warning := topology.Warning(c.parsed()); !strings.Contains(warning, "does not parse") {
		t.Errorf("the warning is %q", warning)
	}
}

func TestChangedBatchTimeoutGetsAWarning(t *testing.T) {
	c := newChannel(t, "")
	current := c.parsed()
	for timeout, warns := range map[string]bool{"30s": true, "1000ms": false} {
		c.orderer().Values["BatchTimeout"].Value = c.marshal(&orderer.BatchTimeout{Timeout: timeout})
		if warning := topology.UpdateWarning(current, c.parsed()); strings.Contains(warning, "batch-interval") != warns {
			t.Errorf("from 1s to %s, the warning is %q", timeout, warning)
		}
	}
}
