package node

import "github.com/rcanopus/rcanopus/consensus/topology"

// rollCall is the state of one life's roll calls.
type rollCall struct{}

// receiveRollCall takes a message from a node of this epoch's topology or of the neighbouring one.
func (n *node) receiveRollCall(*topology.Node, []byte) {}
