package node

import (
	"math"

	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// A head of more than largeHeadBytes is charged by its size. Decoding a byte costs decodingFactor times as much as serving one.
const largeHeadBytes, decodingFactor = 1 << 10, 16

var raftHead = wire.Head(&wire.Message{Kind: &wire.Message_Raft{Raft: &wire.Raft{}}})

func (n *node) sendRaft(to topology.NodeID, class transport.Class, parts ...[]byte) bool {
	return n.Transmit(to, class, append([][]byte{raftHead}, parts...)...)
}

// receive hands a message to the part that it is for.
func (n *node) receive(id topology.NodeID, frame []byte) {
	from := n.view.Members.Node(id)
	fellow := from != nil && !n.leaving
	if other := n.other().Topology; from == nil && other != nil {
		from = other.Node(id)
	}
	if from == nil || from == n.view.Self {
		return
	}
	// The nodes of a superleaf trust one another. Any other is not heard while it has used up its budget.
	if budgets := n.view.Budgets; from.Superleaf.ID != n.view.Superleaf.ID {
		if budgets.Overdrawn(id, local.Messages) > 0 {
			return
		}
		budgets.Charge(id, local.Messages, local.MessageWork)
	}
	var message wire.Message
	tail, err := wire.Open(frame, &message)
	if err != nil {
		n.view.Refused(from, "a message", err)
		return
	}
	if head := len(frame) - len(tail); head > largeHeadBytes {
		n.view.Budgets.Charge(id, local.Messages, local.BytesWork(head*decodingFactor))
	}
	// These also pass between those who leave and those who stay.
	switch kind := message.Kind.(type) {
	case *wire.Message_Raft:
		if log := n.log.Load(); log != nil && from.Superleaf.ID == n.view.Superleaf.ID {
			log.Receive(id, tail)
		}
	case *wire.Message_BlockRequest:
		below := n.former.End
		if fellow {
			below = math.MaxUint64
		}
		// Waiting holds up only this sender's payloads, and paces a node that catches up.
		if n.view.Budgets.Await(n.receiving, id, local.Requests) {
			n.committer.HandleBlockRequest(from, kind.BlockRequest, below)
		}
	case *wire.Message_Forward:
		if !n.leaving {
			n.desk.HandleForward(from, kind.Forward, tail)
		}
	case *wire.Message_Forwarded:
		n.courier.HandleForwarded(from, kind.Forwarded)
	case *wire.Message_RollCall:
		n.receiveRollCall(from, tail)
	default:
		if fellow {
			n.receiveFromFellow(from, &message, tail)
		}
	}
}

func (n *node) receiveFromFellow(from *topology.Node, message *wire.Message, tail []byte) {
	switch kind := message.Kind.(type) {
	case *wire.Message_Seat:
		n.receiveForSeat(from, kind.Seat, tail)
	case *wire.Message_Status:
		n.exchange.HandleStatus(from, kind.Status)
		if kind.Status.GetResume() && from.Superleaf == n.view.Superleaf {
			n.Lock()
			defer n.Unlock()
			if n.term != nil {
				n.resume()
			}
		}
	case *wire.Message_Record:
		n.exchange.HandleRecord(from, kind.Record, tail)
	case *wire.Message_TransactionBlock:
		n.exchange.HandleBlock(from, kind.TransactionBlock, tail)
	case *wire.Message_Checked:
		n.exchange.HandleChecked(from, kind.Checked)
	case *wire.Message_Fetch:
		n.exchange.HandleFetch(from, kind.Fetch)
	case *wire.Message_Signatures:
		n.committer.HandleSignatures(from, kind.Signatures, tail)
	case *wire.Message_Blocks:
		n.committer.HandleBlocks(from, kind.Blocks, tail)
	case *wire.Message_Attestation:
		n.committer.HandleAttestation(from, kind.Attestation)
	}
}
