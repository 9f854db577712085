package channelconfig

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/configname"
)

// maxGroupDepth is how deep the groups of a config or an update may nest. A
// valid config needs three levels: channel, section and organisation.
const maxGroupDepth = 8

type itemKind string

const (
	groupItem  itemKind = "group"
	valueItem  itemKind = "value"
	policyItem itemKind = "policy"
)

// itemKey names a group, value or policy; the three may share a path.
type itemKey struct {
	kind itemKind
	path string
}

func (k itemKey) String() string { return string(k.kind) + " " + k.path }

func (k itemKey) parent() itemKey {
	return itemKey{groupItem, k.path[:strings.LastIndexByte(k.path, '/')]}
}

// item is a ConfigGroup, ConfigValue or ConfigPolicy, as its key's kind says.
type item interface {
	GetVersion() uint64
	GetModPolicy() string
}

// itemSet is a config tree laid flat.
type itemSet map[itemKey]item

func flatten(root *common.ConfigGroup) (itemSet, error) {
	items := itemSet{}
	if root == nil {
		return items, nil
	}
	return items, items.addGroup(channelPath, root, 1)
}

func (s itemSet) addGroup(path string, group *common.ConfigGroup, depth int) error {
	if depth > maxGroupDepth {
		return fmt.Errorf("group %s is nested more than %d deep; remove it", path, maxGroupDepth)
	}
	for _, name := range slices.Concat(sortedKeys(group.GetGroups()), sortedKeys(group.GetValues()), sortedKeys(group.GetPolicies())) {
		if err := configname.CheckItem(name); err != nil {
			return fmt.Errorf("in group %s, %w", path, err)
		}
	}
	s[itemKey{groupItem, path}] = group
	for name, value := range group.GetValues() {
		s[itemKey{valueItem, path + "/" + name}] = value
	}
	for name, policy := range group.GetPolicies() {
		s[itemKey{policyItem, path + "/" + name}] = policy
	}
	for _, name := range sortedKeys(group.GetGroups()) {
		if err := s.addGroup(path+"/"+name, group.Groups[name], depth+1); err != nil {
			return err
		}
	}
	return nil
}

func (s itemSet) keys() []itemKey {
	return slices.SortedFunc(maps.Keys(s), func(a, b itemKey) int {
		return cmp.Or(cmp.Compare(a.path, b.path), cmp.Compare(a.kind, b.kind))
	})
}

// tree builds the group at path. A group lists its members, and the set, which
// must hold them all, gives their content. Empty mod_policies become defaultPolicy.
func (s itemSet) tree(path, defaultPolicy string) *common.ConfigGroup {
	group := proto.CloneOf(s[itemKey{groupItem, path}].(*common.ConfigGroup))
	group.ModPolicy = cmp.Or(group.ModPolicy, defaultPolicy)
	for name := range group.Groups {
		group.Groups[name] = s.tree(path+"/"+name, defaultPolicy)
	}
	for name := range group.Values {
		value := proto.CloneOf(s[itemKey{valueItem, path + "/" + name}].(*common.ConfigValue))
		value.ModPolicy = cmp.Or(value.ModPolicy, defaultPolicy)
		group.Values[name] = value
	}
	for name := range group.Policies {
		policy := proto.CloneOf(s[itemKey{policyItem, path + "/" + name}].(*common.ConfigPolicy))
		policy.ModPolicy = cmp.Or(policy.ModPolicy, defaultPolicy)
		group.Policies[name] = policy
	}
	return group
}
