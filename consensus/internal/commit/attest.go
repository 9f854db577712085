package commit

import (
	"bytes"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// attestCycles is the distance between two global quorum certificates.
	attestCycles = 256
	// A signature is sent again after between these many beats.
	leastResendBeats, mostResendBeats = 2, 128
	// spreadBeats is the time between two offers of a whole certificate to those that lack it.
	spreadBeats = 10
)

// attesting makes the paper's global quorum certificate: a checkpoint signed by two thirds of all superleaves (R13).
type attesting struct {
	draft      *draft
	nextSpread time.Duration
}

type draft struct {
	cycle      uint64
	checkpoint []byte
	own        *wire.Signature
	signatures []*wire.Signature
	resend     time.Duration
	pause      time.Duration
}

func (c *Committer) offerToAttest(checkpoint *holdings.Checkpoint) {
	if state := checkpoint.State; state.Cycle+1 == state.EpochStart || state.Cycle%attestCycles == 0 {
		c.draft = &draft{cycle: state.Cycle, checkpoint: checkpoint.Signed.Checkpoint, pause: leastResendBeats * c.Beat}
	}
}

// Attested is one more than the cycle of the superleaf's global quorum certificate, or 0.
func (c *Committer) Attested() uint64 {
	if c.Store.Attested == nil {
		return 0
	}
	return c.Store.Attested.State.Cycle + 1
}

func (c *Committer) globalQuorum() int { return (2*len(c.Members.Superleaves()) + 2) / 3 }

func attestationMessage(checkpoint []byte, signatures ...*wire.Signature) *wire.Message {
	return &wire.Message{Kind: &wire.Message_Attestation{Attestation: &wire.SignedCheckpoint{Checkpoint: checkpoint, Signatures: signatures}}}
}

func (c *Committer) attest() {
	c.spreadCertificate()
	if c.draft != nil && c.draft.cycle < c.Attested() {
		c.draft = nil
	}
	draft := c.draft
	if draft == nil || !c.Reached(draft.resend) {
		return
	}
	draft.resend, draft.pause = c.Now+draft.pause, min(2*draft.pause, mostResendBeats*c.Beat)
	if draft.own == nil {
		signature, err := c.Keys.Sign(cycle.CheckpointStatement(c.Domain, draft.checkpoint))
		if err != nil {
			c.Logger.Errorf("Cannot sign a checkpoint: %v", err)
			return
		}
		draft.own = &wire.Signature{Node: uint32(c.Self.ID), Value: signature}
		draft.signatures = append(draft.signatures, draft.own)
	}
	for _, superleaf := range c.Members.Superleaves() {
		if superleaf != c.Superleaf {
			c.SendToSuperleaf(superleaf, transport.Control, attestationMessage(draft.checkpoint, draft.own), nil)
		}
	}
	c.finishDraft()
}

func (c *Committer) finishDraft() {
	if len(c.draft.signatures) >= c.globalQuorum() {
		c.Append(holdings.AttestedEntry(&wire.SignedCheckpoint{Checkpoint: c.draft.checkpoint, Signatures: c.draft.signatures}))
	}
}

func (c *Committer) spreadCertificate() {
	if c.Store.Attested == nil || c.Now < c.nextSpread {
		return
	}
	c.nextSpread = c.Now + spreadBeats*c.Beat
	whole := c.Store.Attested.Signed
	for _, node := range c.Nearest {
		if status := c.StatusOf(node); status.GetMonitor() && status.Attested < c.Attested() && node.Superleaf != c.Superleaf {
			c.Send(node.ID, transport.Control, attestationMessage(whole.Checkpoint, whole.Signatures...), nil)
		}
	}
}

// HandleAttestation takes a whole certificate, or one signature towards the next.
func (c *Committer) HandleAttestation(from *topology.Node, signed *wire.SignedCheckpoint) {
	checkpoint, err := holdings.NewCheckpoint(signed)
	if err != nil {
		c.Refused(from, "a checkpoint", err)
	}
	if err != nil || from.Superleaf == c.Superleaf {
		return
	}
	whole := len(signed.Signatures) >= c.globalQuorum()
	wanted := func() bool {
		return c.Role.Monitor && checkpoint.State.Cycle >= c.Attested() && (whole || c.draftLacks(from.Superleaf, signed))
	}
	c.Lock()
	worthChecking := wanted()
	c.Unlock()
	if !worthChecking {
		return
	}
	statement := cycle.CheckpointStatement(c.Domain, signed.Checkpoint)
	c.Budgets.Charge(from.ID, local.Messages, local.SignatureWork*local.Work(min(len(signed.Signatures), len(c.Members.Superleaves()))))
	valid := c.Keys.Valid(signed.Signatures, func(*topology.Node) []byte { return statement })
	c.Lock()
	defer c.Unlock()
	switch {
	case !wanted():
	case len(valid) >= c.globalQuorum():
		c.Append(holdings.AttestedEntry(&wire.SignedCheckpoint{Checkpoint: signed.Checkpoint, Signatures: valid}))
	case !whole && len(valid) == 1 && valid[0].Node == uint32(from.ID):
		c.draft.signatures = append(c.draft.signatures, valid[0])
		c.finishDraft()
	}
}

func (c *Committer) draftLacks(superleaf *topology.Superleaf, signed *wire.SignedCheckpoint) bool {
	return c.draft != nil && len(c.draft.signatures) < c.globalQuorum() && bytes.Equal(c.draft.checkpoint, signed.Checkpoint) &&
		!slices.ContainsFunc(c.draft.signatures, func(signature *wire.Signature) bool {
			return c.Members.Node(topology.NodeID(signature.Node)).Superleaf == superleaf
		})
}
