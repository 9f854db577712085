package consensus_test

import (
	"context"
	"crypto/tls"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

func everyone(chain.Member) bool { return true }

func dropTopology(root *common.ConfigGroup) { delete(root.Groups["Orderer"].Values, "KafkaBrokers") }

// changed returns the network's config after a change to a copy of its topology.
func changed(t *testing.T, network *netgen.Network, change func(*topology.Topology)) *channelconfig.Config {
	draft, err := topology.New(network.Topology.Groups, network.Topology.Tuning)
	fabrictest.Must(t, err)
	change(draft)
	members, err := topology.New(draft.Groups, draft.Tuning)
	fabrictest.Must(t, err)
	return edited(t, network, func(root *common.ConfigGroup) { fabrictest.Must(t, members.Write(root, topology.WriteOptions{})) })
}

// without drops nodes, and the superleaves and groups that they leave empty.
func without(nodes ...topology.NodeID) func(*topology.Topology) {
	return func(members *topology.Topology) {
		members.Groups = slices.DeleteFunc(members.Groups, func(group *topology.Group) bool {
			group.Superleaves = slices.DeleteFunc(group.Superleaves, func(superleaf *topology.Superleaf) bool {
				superleaf.Nodes = slices.DeleteFunc(superleaf.Nodes, func(node *topology.Node) bool { return slices.Contains(nodes, node.ID) })
				return len(superleaf.Nodes) == 0
			})
			return len(group.Superleaves) == 0
		})
	}
}

func TestConsenterTakesAValidTopologyAndAValidChange(t *testing.T) {
	network := generate(t, []int{1, 1}, []int{1})
	consenter, current := consenterOn(t, hostOf(t, network.Nodes[0])), edited(t, network, unchanged)
	fabrictest.Must(t, consenter.CheckConfig(current))
	fabrictest.Must(t, consenter.CheckUpdate(current, changed(t, network, without(3)), everyone))
	fabrictest.Must(t, consenter.CheckUpdate(current, changed(t, network, func(members *topology.Topology) { members.Tuning.PipelineDepth++ }), everyone))

	broken := edited(t, network, dropTopology)
	_, why := topology.FromConfig(broken)
	msptest.WantError(t, consenter.CheckConfig(broken), why.Error())
	msptest.WantError(t, consenter.CheckUpdate(current, broken, everyone), why.Error())

	for want, change := range map[string]func(*topology.Topology){
		"would change its ID": func(members *topology.Topology) { members.Node(2).ID = 9 },
		"its superleaf":       func(members *topology.Topology) { members.Superleaf(2).ID = 9 },
		"would move from group": func(members *topology.Topology) {
			first, second := members.Groups[0], members.Groups[1]
			first.Superleaves, second.Superleaves = first.Superleaves[:1], append(second.Superleaves, first.Superleaves[1])
		},
	} {
		msptest.WantError(t, consenter.CheckUpdate(current, changed(t, network, change), everyone), want)
	}
}

func TestNobodyIsAskedAboutARenaming(t *testing.T) {
	network := generate(t, []int{1, 1})
	renamed := changed(t, network, func(members *topology.Topology) { members.Node(1).Name, members.Group(1).Path = "other", "eu" })
	fabrictest.Must(t, consenterOn(t, hostOf(t, network.Nodes[0])).CheckUpdate(edited(t, network, unchanged), renamed, func(chain.Member) bool { return false }))
}

func TestUpgradeMayNotChangeTheMembers(t *testing.T) {
	network := generate(t, []int{1, 1})
	consenter, current := consenterOn(t, hostOf(t, network.Nodes[0])), edited(t, network, unchanged)
	upgrade := func(config *channelconfig.Config) *channelconfig.Config {
		members, err := topology.FromConfig(config)
		fabrictest.Must(t, err)
		members, err = members.WithProtocol(topology.Protocol2)
		fabrictest.Must(t, err)
		return edited(t, network, func(root *common.ConfigGroup) { fabrictest.Must(t, members.Write(root, topology.WriteOptions{})) })
	}
	fabrictest.Must(t, consenter.CheckUpdate(current, upgrade(current), everyone))
	msptest.WantError(t, consenter.CheckUpdate(current, upgrade(changed(t, network, without(2))), everyone), "split it in two")
}

// swapTLSCA gives the first orderer organisation another TLS CA in place of its own.
func swapTLSCA(t *testing.T, network *netgen.Network) fabrictest.Edit {
	return fabrictest.SetTLSCAs(t, network.OrdererOrgs[0], network.OrdererOrgs[0].CA)
}

func TestDroppingATLSCANeedsAQuorum(t *testing.T) {
	network := generate(t, []int{3})
	consenter, current, org := consenterOn(t, hostOf(t, network.Nodes[0])), edited(t, network, unchanged), network.OrdererOrgs[0]
	onlySelf := func(member chain.Member) bool { return member.ID == 1 }
	fabrictest.Must(t, consenter.CheckUpdate(current, edited(t, network, fabrictest.SetTLSCAs(t, org, org.TLSCA, org.CA)), onlySelf))
	fabrictest.Must(t, consenter.CheckUpdate(current, edited(t, network, swapTLSCA(t, network)), everyone))
	msptest.WantError(t, consenter.CheckUpdate(current, edited(t, network, swapTLSCA(t, network)), onlySelf), "could not commit")
}

func TestNodeApprovesOnlyWhatItsOwnProbePasses(t *testing.T) {
	network, err := netgen.Generate(netgen.Spec{Shape: [][]int{{1}}, Protocol: topology.Protocol2})
	fabrictest.Must(t, err)
	var ready atomic.Bool
	host, blocks := hostOf(t, network.Nodes[0]), newLedger(t, network)
	host.CheckUpdate = func(context.Context, chain.Ledger, *channelconfig.Config, *channelconfig.Config) error {
		if !ready.Load() {
			return errors.New("the probe failed")
		}
		return nil
	}
	running, err := consenterOn(t, host).HandleChain(blocks)
	fabrictest.Must(t, err)
	running.Start()
	defer running.Halt()
	fabrictest.Await(t, running.WaitReady)

	update := fabrictest.ComputeUpdate(t, network.Channel, network.Config, swapTLSCA(t, network))
	envelope, _, err := blocks.Config().ProposeUpdate(fabrictest.UpdateDraft(t, update, network.OrdererAdmins[0].Signer).Sign(t), host.Signer, time.Now())
	fabrictest.Must(t, err)
	_, err = running.Configure(t.Context(), chain.Transaction{Envelope: envelope})
	msptest.WantError(t, err, "the probe failed")
	ready.Store(true)
	receipt, err := running.Configure(t.Context(), chain.Transaction{Envelope: envelope})
	fabrictest.Must(t, err)
	fabrictest.Must(t, receipt.Wait(t.Context()))
	block, err := blocks.Block(1)
	fabrictest.Must(t, err)
	wantRead(t, block.Data.Data, [][]byte{envelope})
}

func TestNodeWithoutTLSOrdersOnlyAlone(t *testing.T) {
	network := generate(t, []int{2})
	host := hostOf(t, network.Nodes[0])
	host.ClientCertificate = func() *tls.Certificate { return &tls.Certificate{} }
	consenter := consenterOn(t, host)
	fabrictest.Must(t, consenter.CheckConfig(changed(t, network, without(2))))
	_, err := consenter.HandleChain(newLedger(t, network))
	msptest.WantError(t, err, "set General.TLS.Enabled")
}

func TestMembersAreTheNodesOfTheTopology(t *testing.T) {
	network := generate(t, []int{1}, []int{1})
	consenter, both := consenterOn(t, hostOf(t, network.Nodes[1])), edited(t, network, unchanged)
	left, broken := changed(t, network, without(2)), edited(t, network, dropTopology)
	wantRead(t, []bool{consenter.IsMember(both), consenter.IsMember(left), consenter.IsMember(broken)}, []bool{true, false, false})

	members, err := consenter.Members(left)
	fabrictest.Must(t, err)
	wantRead(t, members, []chain.Member{{
		ID: 1, Name: "bg1-sl1-n1", MSPID: network.OrdererOrgs[0].MSPID, Address: network.Topology.Node(1).Address, PublicKey: &network.Nodes[0].Key.PublicKey,
	}})
}

func TestCheckUpdateRefusesAChangeThatTheReadyNodesCouldNotBear(t *testing.T) {
	type ids = []topology.NodeID
	four, lone, wide := []int{1, 1, 1, 1}, []int{1}, [][]int{{4, 1, 1, 1}}
	for name, c := range map[string]struct {
		shape                    [][]int
		joiners, leavers, absent ids
		want                     string
	}{
		"no change of members":             {shape: [][]int{four}, absent: ids{1, 2, 3, 4}},
		"one node grows to a group":        {shape: [][]int{four}, joiners: ids{2, 3, 4}, absent: ids{4}},
		"too few joiners are ready":        {shape: [][]int{four}, joiners: ids{2, 3, 4}, absent: ids{3, 4}, want: `2 working superleaves of 4, and needs 3; not ready: "bg1-sl3-n1"`},
		"a dead node leaves":               {shape: [][]int{{3}}, leavers: ids{3}, absent: ids{3}},
		"a live node leaves a dead one":    {shape: [][]int{{3}}, leavers: ids{2}, absent: ids{3}, want: "0 working superleaves"},
		"the old nodes cannot agree":       {shape: [][]int{{3}}, leavers: ids{2, 3}, absent: ids{2, 3}, want: "0 working superleaves"},
		"one group of four is down":        {shape: [][]int{lone, lone, lone, lone}, joiners: ids{4}, absent: ids{4}},
		"one group of two is down":         {shape: [][]int{four, lone}, joiners: ids{5}, absent: ids{5}, want: `group "bg2"`},
		"only the new groups work":         {shape: [][]int{lone, four, four}, joiners: ids{2, 3, 4, 5, 6, 7, 8, 9}, absent: ids{1}, want: `group "bg1"`},
		"no quorum to converge":            {shape: [][]int{lone, lone, four}, joiners: ids{3, 4, 5, 6}, absent: ids{3, 4, 5, 6}, want: "takes 4 of all 6 superleaves, of which 2"},
		"a dead node of three is replaced": {shape: wide, joiners: ids{4}, leavers: ids{1}, absent: ids{1}},
		"a lone dead node is replaced":     {shape: wide, joiners: ids{2, 3, 4}, leavers: ids{1}, absent: ids{1}},
		"three dead nodes are replaced":    {shape: wide, joiners: ids{4}, leavers: ids{1, 2, 3}, absent: ids{1, 2, 3}},
		"a replacement has no vote yet":    {shape: wide, joiners: ids{4}, leavers: ids{1, 2, 3}, absent: ids{1, 2, 3, 5}, want: "2 working superleaves of 4"},
		"one superleaf cannot agree":       {shape: wide, joiners: ids{4}, leavers: ids{1, 2}, absent: ids{1, 2}, want: "only while most of the old ones run"},
		"its new nodes are not ready":      {shape: wide, joiners: ids{4}, leavers: ids{1, 2, 3}, absent: ids{4}, want: `most of the new set are ready; not ready: "bg1-sl1-n4"`},
		"a refusal names a dozen absent":   {shape: [][]int{{7, 7}}, joiners: ids{14}, absent: ids{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14}, want: ", 2 more;"},
	} {
		t.Run(name, func(t *testing.T) {
			network := generate(t, c.shape...)
			err := consenterOn(t, hostOf(t, network.Nodes[0])).CheckUpdate(
				changed(t, network, without(c.joiners...)), changed(t, network, without(c.leavers...)),
				func(member chain.Member) bool { return !slices.Contains(c.absent, topology.NodeID(member.ID)) })
			if c.want == "" {
				fabrictest.Must(t, err)
			} else {
				msptest.WantError(t, err, c.want)
			}
		})
	}
}
