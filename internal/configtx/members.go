package configtx

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/yamlfile"
)

// idsPerUpdate sets aside a range of IDs for each config sequence, so that a
// member never gets the ID of one that an earlier update removed.
const idsPerUpdate = 10_000

// draft is a topology that is being changed.
type draft struct {
	// before is nil for a channel that has no topology yet.
	before   *topology.Topology
	groups   []*topology.Group
	tuning   topology.Tuning
	protocol topology.Protocol
	// last has the IDs that were given last, and places where a Plan names each member.
	last   topology.Culprit
	places map[topology.Culprit]yamlfile.Value
}

func newDraft(before *topology.Topology, sequence uint64) (*draft, error) {
	d := &draft{before: before, tuning: topology.DefaultTuning(), places: map[topology.Culprit]yamlfile.Value{}}
	if before == nil {
		return d, nil
	}
	own, err := topology.New(before.Groups, before.Tuning)
	if err != nil {
		return nil, err
	}
	base := uint32(sequence%400_000+1) * idsPerUpdate
	d.groups, d.tuning, d.protocol = own.Groups, own.Tuning, before.Protocol()
	d.last = topology.Culprit{Group: topology.GroupID(base), Superleaf: topology.SuperleafID(base), Node: topology.NodeID(base)}
	return d, nil
}

// nextID passes over the IDs that another tool has used.
func nextID[ID ~uint32, Member any](last *ID, before *topology.Topology, find func(*topology.Topology, ID) *Member) ID {
	*last++
	for before != nil && find(before, *last) != nil {
		*last++
	}
	return *last
}

func (d *draft) group(name string) *topology.Group {
	if i := slices.IndexFunc(d.groups, func(group *topology.Group) bool { return group.Name == name }); i >= 0 {
		return d.groups[i]
	}
	return nil
}

func (d *draft) superleaves() []*topology.Superleaf {
	return (&topology.Topology{Groups: d.groups}).Superleaves()
}

func (d *draft) node(name string) *topology.Node {
	for _, superleaf := range d.superleaves() {
		for _, node := range superleaf.Nodes {
			if node.Name == name {
				return node
			}
		}
	}
	return nil
}

// FullName names a superleaf in a channel, as GROUP/SUPERLEAF.
func FullName(superleaf *topology.Superleaf) string {
	return superleaf.Group.Name + "/" + superleaf.Name
}

// remove goes from the bottom up, so that a member and its parent may both be named.
func (d *draft) remove(change Change) error {
	for _, name := range change.RemoveNodes {
		node := d.node(name)
		if node == nil {
			return errAbsent("node", name)
		}
		node.Superleaf.Nodes = without(node.Superleaf.Nodes, node)
	}
	for _, name := range change.RemoveSuperleaves {
		all := d.superleaves()
		i := slices.IndexFunc(all, func(superleaf *topology.Superleaf) bool { return FullName(superleaf) == name })
		if i < 0 {
			return errAbsent("superleaf, written as GROUP/SUPERLEAF,", name)
		}
		all[i].Group.Superleaves = without(all[i].Group.Superleaves, all[i])
	}
	for _, name := range change.RemoveGroups {
		group := d.group(name)
		if group == nil {
			return errAbsent("group", name)
		}
		d.groups = without(d.groups, group)
	}
	return nil
}

func without[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(other T) bool { return other == item })
}

func errAbsent(kind, name string) error {
	return fmt.Errorf(`the channel has no %s named %.80q to remove; "rcanopus config show" lists the names`, kind, name)
}

// add takes a member that has a known name for that member, which keeps its ID.
func (d *draft) add(plan *Plan) error {
	for _, wanted := range plan.groups {
		group := d.group(wanted.name)
		if group == nil {
			group = &topology.Group{ID: nextID(&d.last.Group, d.before, (*topology.Topology).Group), Name: wanted.name}
			d.groups = append(d.groups, group)
		}
		group.Path = cmp.Or(wanted.path, group.Path)
		d.places[topology.Culprit{Group: group.ID}] = wanted.Value
		for _, superleaf := range wanted.superleaves {
			d.addSuperleaf(group, superleaf)
		}
	}
	if len(plan.groups) == 0 {
		return nil
	}
	return plan.at.Err()
}

func (d *draft) addSuperleaf(group *topology.Group, wanted plannedSuperleaf) {
	i := slices.IndexFunc(group.Superleaves, func(superleaf *topology.Superleaf) bool { return superleaf.Name == wanted.name })
	if i < 0 {
		i = len(group.Superleaves)
		wanted.Get("MSPID").Required(fmt.Sprintf("the MSP ID of the organisation that runs new superleaf %.80q", wanted.name))
		group.Superleaves = append(group.Superleaves, &topology.Superleaf{
			ID: nextID(&d.last.Superleaf, d.before, (*topology.Topology).Superleaf), Name: wanted.name, MSPID: wanted.mspID, Group: group,
		})
	}
	superleaf := group.Superleaves[i]
	if wanted.mspID != "" && wanted.mspID != superleaf.MSPID {
		wanted.Failf("superleaf %s belongs to MSP %q and cannot pass to %.80q; remove it and add a new one", FullName(superleaf), superleaf.MSPID, wanted.mspID)
	}
	d.places[topology.Culprit{Superleaf: superleaf.ID}] = wanted.Value
	for _, node := range wanted.nodes {
		d.addNode(superleaf, node)
	}
}

func (d *draft) addNode(superleaf *topology.Superleaf, wanted plannedNode) {
	var node *topology.Node
	if d.before != nil {
		node = d.node(wanted.name)
	}
	if node == nil {
		wanted.Get("Address").Required(fmt.Sprintf("the HOST:PORT of new node %.80q", wanted.name))
		wanted.Get("Identity").Required(fmt.Sprintf("the file of the enrolment certificate of new node %.80q", wanted.name))
		node = &topology.Node{ID: nextID(&d.last.Node, d.before, (*topology.Topology).Node), Name: wanted.name, Superleaf: superleaf}
		superleaf.Nodes = append(superleaf.Nodes, node)
	}
	if node.Superleaf != superleaf {
		wanted.Failf("node %s is in superleaf %s and cannot move to %.130q, nor can a superleaf move between groups; remove it, then add it in a later update",
			node.Name, FullName(node.Superleaf), FullName(superleaf))
	}
	node.Address = cmp.Or(wanted.address, node.Address)
	if wanted.certificate != nil {
		node.Certificate = wanted.certificate
	}
	d.places[topology.Culprit{Node: node.ID}] = wanted.Value
}

// tune applies a Plan's settings, and then those written as KEY=VALUE.
func (d *draft) tune(plan *Plan, settings []string) error {
	seen := map[string]bool{}
	for _, entry := range plan.tuning {
		key := tuningKey(entry.Key)
		value := entry.Required("its value").Text()
		if key == "pending-bytes" {
			value = fmt.Sprint(entry.Size())
		}
		if seen[key] {
			entry.Failf("tuning %s is set twice; keep one of the two", key)
		}
		if err := d.set(key, value); err != nil {
			entry.Failf("%w", err)
		}
		if seen[key] = true; entry.Err() != nil {
			return entry.Err()
		}
	}
	for _, setting := range settings {
		key, value, found := strings.Cut(setting, "=")
		if !found {
			return fmt.Errorf("setting %.80q has no value; write KEY=VALUE, as in batch-interval=50ms", setting)
		}
		if err := d.set(tuningKey(key), value); err != nil {
			return err
		}
	}
	return nil
}

func (d *draft) set(key, value string) error {
	return d.tuning.Set(fmt.Sprintf("%.80s", key), fmt.Sprintf("%.80s", strings.ToLower(strings.ReplaceAll(value, " ", ""))), len(d.groups))
}

// tuningKey returns the channel config's spelling of a key.
func tuningKey(typed string) string {
	for key := range topology.DefaultTuning().All() {
		if yamlfile.Fold(key) == yamlfile.Fold(typed) {
			return key
		}
	}
	return typed
}

// locate adds the line in which a Plan names the member.
func (d *draft) locate(member topology.Culprit, err error) error {
	if place, found := d.places[member]; found {
		return place.Errorf("%w", err)
	}
	return err
}
