package cycle

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/tlsca"
	"github.com/rcanopus/rcanopus/msp"
)

// Approvals travel in a field behind a CONFIG envelope's payload and signature, and never reach the ledger:
//
//	version (1) | a list of parts, each: node ID (4) | signature
const (
	approvalsField   = 100
	approvalsVersion = 1
	nodeIDBytes      = 4
	// maxApprovals is f+1 of the largest group.
	maxApprovals = (topology.MaxNodes-1)/3 + 1
)

var errUnapproved = errors.New("the config transaction lacks the approvals of f+1 superleaves of one group")

// Approval is a node's word that it has found the nodes ready for a config transaction.
type Approval struct {
	Node      topology.NodeID
	Signature []byte
}

// ApprovalStatement is what a node signs to approve a CONFIG envelope that is built on a config sequence.
func ApprovalStatement(domain string, sequence uint64, envelope []byte) []byte {
	hash := sha256.Sum256(envelope)
	return wire.Statement("approval", domain, append(binary.BigEndian.AppendUint64(nil, sequence), hash[:]...))
}

// WithApprovals returns a CONFIG envelope as a transaction block carries it.
func WithApprovals(envelope []byte, approvals []Approval) []byte {
	field := []byte{approvalsVersion}
	for _, approval := range approvals {
		field = wire.AppendPart(field, append(binary.BigEndian.AppendUint32(nil, uint32(approval.Node)), approval.Signature...))
	}
	return protowire.AppendBytes(protowire.AppendTag(slices.Clip(envelope), approvalsField, protowire.BytesType), field)
}

// SplitApprovals undoes WithApprovals. It returns anything else as it is.
func SplitApprovals(carried []byte) (envelope []byte, approvals []Approval) {
	end := 0
	for range 2 { // the payload and the signature
		_, kind, size := protowire.ConsumeTag(carried[end:])
		if size < 0 || kind != protowire.BytesType {
			return carried, nil
		}
		_, length := protowire.ConsumeBytes(carried[end+size:])
		if length < 0 {
			return carried, nil
		}
		end += size + length
	}
	number, kind, size := protowire.ConsumeTag(carried[end:])
	if size < 0 || number != approvalsField || kind != protowire.BytesType {
		return carried, nil
	}
	field, length := protowire.ConsumeBytes(carried[end+size:])
	if end+size+length != len(carried) || len(field) == 0 || field[0] != approvalsVersion {
		return carried, nil
	}
	parts, err := wire.Split(field[1:], maxApprovals)
	if err != nil {
		return carried, nil
	}
	for _, part := range parts {
		if len(part) < nodeIDBytes || len(part) > nodeIDBytes+wire.MaxSignatureBytes {
			return carried, nil
		}
		approvals = append(approvals, Approval{topology.NodeID(binary.BigEndian.Uint32(part)), part[nodeIDBytes:]})
	}
	return carried[:end:end], approvals
}

// NeedsReadyNodes tells whether the next rules could stop a channel whose nodes are
// not ready for them: they change the members, or drop a TLS CA of a member's organisation.
func (r Rules) NeedsReadyNodes(next Rules) bool {
	return !r.Topology.SameMembers(next.Topology) || slices.ContainsFunc(next.Topology.Superleaves(), func(superleaf *topology.Superleaf) bool {
		return tlsca.Dropped(r.Config, next.Config, superleaf.MSPID)
	})
}

// nextApproved is Next for what a transaction block carries. It also returns the envelope for the ledger.
func (r Rules) nextApproved(domain string, carried []byte) (next Rules, envelope []byte, err error) {
	if !ProtocolOf(r.Topology).NeedsApprovals {
		next, err = r.Next(carried)
		return next, carried, err
	}
	envelope, approvals := SplitApprovals(carried)
	next, err = r.Next(envelope)
	if err == nil && r.NeedsReadyNodes(next) && !r.approved(ApprovalStatement(domain, r.Config.Sequence(), envelope), approvals) {
		err = errUnapproved
	}
	return next, envelope, err
}

// approved tells whether f+1 superleaves of one group have signed. It tries one signature of each superleaf.
func (r Rules) approved(statement []byte, approvals []Approval) bool {
	tried, valid := map[*topology.Superleaf]bool{}, map[*topology.Group]int{}
	for _, approval := range approvals {
		node := r.Topology.Node(approval.Node)
		if node == nil || tried[node.Superleaf] {
			continue
		}
		tried[node.Superleaf] = true
		if msp.Verify(node.PublicKey, statement, approval.Signature) != nil {
			continue
		}
		group := node.Superleaf.Group
		if valid[group]++; valid[group] > group.Faults() {
			return true
		}
	}
	return false
}
