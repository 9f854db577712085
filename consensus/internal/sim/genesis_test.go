package sim

import (
	"bytes"
	"sync/atomic"
	"testing"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// listenAs puts a bare link with a genesis hash in the place of a process that is down, and counts what reaches it.
func (c *cluster) listenAs(p *process, genesis []byte) (transport.Link, *atomic.Int64) {
	var peers []transport.Peer
	for _, member := range c.Topology.Nodes() {
		peers = append(peers, transport.Peer{ID: member.ID, PublicKey: member.PublicKey, Genesis: genesis})
	}
	received := &atomic.Int64{}
	return c.net.Endpoint(p.name).Attach(c.Channel, p.ID, peers, func(topology.NodeID, []byte) { received.Add(1) }), received
}

func TestNodeIsToldNothingWithoutTheGenesisBlock(t *testing.T) {
	other := bytes.Repeat([]byte{7}, 32)
	for name, test := range map[string]struct {
		protocol topology.Protocol
		shown    []byte
		heard    bool
	}{
		"another under protocol 1": {topology.Protocol1, other, false},
		"another under protocol 2": {topology.Protocol2, other, false},
		"none under protocol 1":    {topology.Protocol1, nil, true},
		"none under protocol 2":    {topology.Protocol2, nil, false},
	} {
		t.Run(name, func(t *testing.T) {
			prepare := func() *fixture { return fixtureWith(grid("1x4x1"), brisk(), topology.PeerProtocolRaft, test.protocol) }
			simulateWith(t, prepare, func(c *cluster) {
				rest, outsider := c.all[:3], c.all[3]
				link, received := c.listenAs(outsider, test.shown)
				rest.start()
				c.awaitReady(rest)
				c.commit(rest)
				c.require(received.Load() > 0 == test.heard, "%d messages reached it", received.Load())
				c.require(test.shown == nil || bytes.Equal(link.OtherGenesis(rest[0].ID), chain.HeaderHash(c.Genesis.Header)), "it was not shown the genesis block")
				link.Close()
				c.endFaults()
				c.checkProgress()
			})
		})
	}
}
