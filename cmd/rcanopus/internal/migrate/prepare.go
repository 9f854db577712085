package migrate

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/report"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/configtx"
)

// Prepare writes the switch block, which no consenter has signed yet. A dry run
// is the rehearsal of a migration: it needs no maintenance mode.
func (n Node) Prepare(ctx context.Context, plan *configtx.Plan, protocol topology.Protocol, admin Admin, path string) error {
	im, err := n.importBesideStock(ctx)
	if err != nil {
		return err
	}
	defer im.close()
	before, err := im.configToLeave()
	if err != nil {
		return err
	}
	if n.DryRun && !before.Maintenance() {
		if before, err = rehearseBegin(before); err != nil {
			return err
		}
	}
	if !before.Maintenance() {
		return im.notInMaintenance()
	}
	after, err := plan.Adopt(n.Channel, before.Proto(), protocol)
	if err != nil {
		return err
	}
	members, err := checkTarget(before, after)
	if err != nil {
		return err
	}
	consenters, err := consentersOf(before)
	if err != nil {
		return err
	}
	if deserted := desertedEndpoints(after, members, consenters); len(deserted) > 0 {
		n.say("Warning: the endpoints %q are addresses of stock consenters, and of no node of the topology. "+
			"Peers find the switch block only if RCanopus listens at an endpoint that they know.", deserted)
	}
	if n.DryRun {
		return n.rehearseSwitch(before, after, admin, consenters)
	}
	if written, err := im.wasPrepared(path, members, after.ConsensusType()); written || err != nil {
		return err
	}
	return errors.Join(im.writeSwitch(before, after, admin, path), im.close())
}

// desertedEndpoints may be harmless: a node's address in the topology can be a separate cluster listener.
func desertedEndpoints(config *channelconfig.Config, members *topology.Topology, consenters []consenter) []string {
	return slices.DeleteFunc(endpointsOf(config), func(endpoint string) bool {
		return !slices.Contains(addressesOf(consenters), endpoint) ||
			slices.ContainsFunc(members.Nodes(), func(node *topology.Node) bool { return node.Address == endpoint })
	})
}

func rehearseBegin(current *channelconfig.Config) (*channelconfig.Config, error) {
	next, err := withState(current.Proto(), maintenance)
	if err != nil {
		return nil, err
	}
	_, result, err := draft(current, next)
	return result, err
}

func (r Run) rehearseSwitch(before, after *channelconfig.Config, admin Admin, consenters []consenter) error {
	if _, err := r.approve(admin, before, after.Proto()); err != nil {
		return err
	}
	if err := report.Channel(r.Out, after, time.Now()); err != nil {
		return err
	}
	r.sayDry("channel %q can be switched. All of its consenters, %q, will have to sign.", r.Channel, addressesOf(consenters))
	return nil
}

// wasPrepared keeps the block of an earlier run, since consenters may have signed it.
func (im *importer) wasPrepared(path string, members *topology.Topology, peerProtocol string) (bool, error) {
	file, err := im.readBlockFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	var s *switchBlock
	if err == nil {
		s, err = im.follow(file)
	}
	if err != nil {
		return false, fmt.Errorf("%q exists, and was left unchanged: %w", path, err)
	}
	if prepared := s.topology.Protocol(); prepared != members.Protocol() {
		return false, fmt.Errorf("%q is a switch to protocol %d, and was left unchanged; keep it with --protocol %[2]d or, if no consenter has signed it, delete it and run this again", path, prepared)
	}
	if !members.Equal(s.topology) || peerProtocol != s.after.ConsensusType() {
		return false, fmt.Errorf("%q is a switch to another topology, and was left unchanged; if no consenter has signed it, delete it and run this again", path)
	}
	im.say("%q is that block already. Next: stop all stock orderers, and run \"migrate sign\" on %q.", path, s.unsigned())
	return true, nil
}

func (im *importer) writeSwitch(before, after *channelconfig.Config, admin Admin, path string) error {
	update, err := im.approve(admin, before, after.Proto())
	if err != nil {
		return err
	}
	transaction, err := admin.configTransaction(before, update)
	if err != nil {
		return err
	}
	s, err := im.newSwitch(transaction)
	if err != nil {
		return err
	}
	if err := s.write(im.Data.Disk, path); err != nil {
		return err
	}
	if err := im.describe(s); err != nil {
		return err
	}
	im.say("Wrote %q. Next: stop all stock orderers, and run \"migrate sign\" on %q.", path, s.unsigned())
	return nil
}
