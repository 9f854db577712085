package topology

import (
	"errors"
	"fmt"
)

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

// member names a group, superleaf or node by kind and ID.
type member struct {
	kind string
	id   uint32
}

// memberError lets the decoder point at the line of the member at fault.
type memberError struct {
	member member
	name   string
	err    error
}

func (e *memberError) Error() string {
	return fmt.Sprintf("%s %d (%q): %v", e.member.kind, e.member.id, e.name, e.err)
}

func (e *memberError) Unwrap() error { return e.err }

func (g *Group) blame(err error) error {
	return &memberError{member{kindGroup, uint32(g.ID)}, g.Name, err}
}

func (s *Superleaf) blame(err error) error {
	return &memberError{member{kindSuperleaf, uint32(s.ID)}, s.Name, err}
}

func (n *Node) blame(err error) error {
	return &memberError{member{kindNode, uint32(n.ID)}, n.Name, err}
}
