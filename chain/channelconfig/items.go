package channelconfig

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"
)

// MaxGroupDepth is how deep the groups of a config or an update may nest. A
// valid config needs three levels: channel, section and organisation.
const MaxGroupDepth = 8

const maxNameLength = 249

var (
	channelName = regexp.MustCompile(`^[a-z][a-z0-9.-]*$`)
	itemName    = regexp.MustCompile(`^[a-zA-Z0-9.-]+$`)
)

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
	if depth > MaxGroupDepth {
		return fmt.Errorf("group %s is nested more than %d deep; remove it", path, MaxGroupDepth)
	}
	for _, name := range slices.Concat(sortedKeys(group.GetGroups()), sortedKeys(group.GetValues()), sortedKeys(group.GetPolicies())) {
		if !isItemName(name) {
			return fmt.Errorf("%.300q in group %s is not a legal name; use up to %d letters, digits, '.' and '-'", name, path, maxNameLength)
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

// CheckName tells whether a group, a value or a policy may have a name.
func CheckName(name string) error {
	if !isItemName(name) {
		return fmt.Errorf("%.300q is not a legal name; use up to %d letters, digits, '.' and '-'", name, maxNameLength)
	}
	return nil
}

func isItemName(name string) bool {
	return len(name) <= maxNameLength && name != "." && name != ".." && itemName.MatchString(name)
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
