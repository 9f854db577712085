package integration

import (
	"testing"

	"github.com/rcanopus/rcanopus/internal/devnet"
)

func TestNodeThatWasRemovedAndAddedWhileDownVotesAgain(t *testing.T) {
	t.Parallel()
	for topology, removal := range map[string][]string{
		"1x4x1": {"--remove-superleaf", "bg1/sl4"},
		"1x1x3": {"--remove-node", "bg1-sl1-n3"},
	} {
		t.Run(topology, func(t *testing.T) {
			o := &operator{network: startNetwork(t, devnet.Options{Topology: topology})}
			last := o.Nodes[len(o.Nodes)-1:]
			o.commit(o.Nodes, 8)
			must(t, last[0].Stop())
			o.changeWhenSettled(removal...)
			o.changeWhenSettled("--topology", o.writePlan(last))
			o.commit(o.running(), 8)

			must(t, last[0].Start())
			o.awaitHeight(last[0], o.audit.Height())
			o.commit(last, 1)
			o.commitWithout(o.Nodes[0], last[0])
			o.checkLedgers()
		})
	}
}

func TestNodeThatMissedTwoChangesFindsThatItWasRemoved(t *testing.T) {
	t.Parallel()
	o := &operator{network: startNetwork(t, devnet.Options{Topology: "1x1x3"})}
	removed := o.Nodes[2]
	must(t, removed.Stop())
	o.changeWhenSettled("--remove-node", removed.Name)
	o.changeWhenSettled("--remove-node", o.Nodes[1].Name)
	o.commit(o.Nodes[:1], 4)

	must(t, removed.Start())
	must(t, removed.WaitHealthy(o.ctx))
	o.awaitPart(removed, "follower", "active")
	o.checkLedgers()
}

// changeWhenSettled submits an update until it is taken, since a change of members waits for the one before.
func (o *operator) changeWhenSettled(flags ...string) {
	o.tb.Helper()
	o.prepare(flags...)
	await(o.ctx, o.tb, func() error {
		_, err := o.try(o.online("submit", updateFile)...)
		return err
	})
}

// commitWithout proves that a node votes, by committing through it while the one spare node is down.
func (n *network) commitWithout(spare, through *devnet.Node) {
	n.tb.Helper()
	must(n.tb, through.WaitHealthy(n.ctx))
	must(n.tb, spare.Stop())
	n.commit([]*devnet.Node{through}, 4)
	n.start()
}
