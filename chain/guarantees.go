package chain

import "context"

// Guarantees is what a Chain may offer clients beside ordering.
type Guarantees interface {
	// Barrier returns a ledger height that this node has reached, and that covers
	// every block committed on any node before the call.
	Barrier(ctx context.Context) (height uint64, err error)
	// Membership describes the network as this node knows it.
	Membership() (Membership, error)
	// Equivocations returns the evidence that the node has kept, oldest first.
	Equivocations() ([]Equivocation, error)
}

// Equivocation is two signed envelopes with one creator and nonce, and different payloads.
type Equivocation struct {
	// First is where the ledger holds the one that won.
	First Location
	// Second is the marshalled envelope that was dropped.
	Second []byte
}

// Membership is a channel's topology, and where it stands.
type Membership struct {
	Epoch, Cycle uint64
	Groups       []Group
	// ConvergenceQuorum counts superleaves. It is 0 if no Convergence Module runs.
	ConvergenceQuorum int
	// Certificate is the newest global quorum certificate, or nil if there is none yet.
	Certificate *QuorumCertificate
}

// Group is a Byzantine group. Its quorum and faults count superleaves.
type Group struct {
	Name           string
	Active         bool
	Quorum, Faults int
	Superleaves    []Superleaf
}

// Superleaf is the nodes of one organisation that share a log. Each is an emulator of its group.
type Superleaf struct {
	Name  string
	Nodes []Member
}

// QuorumCertificate is a checkpoint that two thirds of all superleaves have signed.
type QuorumCertificate struct {
	Checkpoint []byte
	// Signatures are by node ID.
	Signatures map[uint32][]byte
	// GenesisHash is the hash of block 0 if the signatures name it, as they do from protocol 2 on.
	GenesisHash []byte
}
