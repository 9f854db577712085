package topology

import (
	"errors"
	"iter"
)

// All yields each setting's key and value as the channel config spells them.
func (t Tuning) All() iter.Seq2[string, string] {
	return func(yield func(key, value string) bool) {
		for _, s := range t.settings() {
			if !yield(s.key, s.format()) {
				return
			}
		}
	}
}

// Set changes one setting, and checks it for a channel of so many groups.
func (t *Tuning) Set(key, value string, groups int) error {
	if err := t.set(key, value); err != nil {
		return &settingError{key, err}
	}
	for _, s := range t.settings() {
		if err := s.check(groups); err != nil && s.key == key {
			return &settingError{key, err}
		}
	}
	return nil
}

// Culprit is a member that New or FromConfig refused. One of its IDs is set.
type Culprit struct {
	Group     GroupID
	Superleaf SuperleafID
	Node      NodeID
}

// Blame returns the member that err is about, with that part of err which
// names the member and the fault. For other errors it returns no member, and err.
func Blame(err error) (Culprit, error) {
	blamed, ok := errors.AsType[*memberError](err)
	switch {
	case !ok:
		return Culprit{}, err
	case blamed.member.kind == kindGroup:
		return Culprit{Group: GroupID(blamed.member.id)}, blamed
	case blamed.member.kind == kindSuperleaf:
		return Culprit{Superleaf: SuperleafID(blamed.member.id)}, blamed
	}
	return Culprit{Node: NodeID(blamed.member.id)}, blamed
}

// CheckAddress tells whether an address is fit for a node or an endpoint.
func CheckAddress(address string) error {
	_, _, err := splitAddress(address)
	return err
}
