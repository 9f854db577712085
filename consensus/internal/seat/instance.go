package seat

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Keys signs as this node and verifies any node of the channel. It must be safe
// for concurrent use.
type Keys interface {
	Sign(message []byte) ([]byte, error)
	Verify(node topology.NodeID, message, signature []byte) error
	SuperleafOf(node topology.NodeID) (topology.SuperleafID, bool)
}

// Instance is one sequence of agreements: a group's, or the Convergence Module's.
type Instance struct {
	// Channel is the name under which the channel's nodes sign.
	Channel string
	Epoch   uint64
	ID      uint32
	// Members take turns as leader in this order.
	Members []topology.SuperleafID
	Keys    Keys
}

// purpose keeps a signature made for one use from serving another.
type purpose byte

const (
	purposeContent purpose = iota + 1
	purposeSeal
	purposeCommit
	purposeViewData
)

// Verify checks that a quorum of distinct member superleaves sealed c. It needs
// no earlier certificate, and verifies at most one signature per superleaf.
func (in Instance) Verify(c *seatpb.Certificate) error {
	if err := in.checkForm(c); err != nil {
		return err
	}
	if err := in.verifyQuorum(in.bind(purposeSeal, in.Digest(c)), c.Seals); err != nil {
		return fmt.Errorf("certificate %d %w", c.Sequence, err)
	}
	return nil
}

// verifyQuorum checks that a quorum of distinct member superleaves signed message.
func (in Instance) verifyQuorum(message []byte, seals []*seatpb.Seal) error {
	quorum := in.quorum()
	if len(seals) < quorum || len(seals) > len(in.Members) {
		return fmt.Errorf("has %d seals and needs %d to %d", len(seals), quorum, len(in.Members))
	}
	tried := make(map[uint64]bool, len(seals))
	valid := 0
	for i, seal := range seals {
		if valid+len(seals)-i < quorum {
			break
		}
		signer := in.signer(seal)
		if signer == 0 || tried[signer] {
			continue
		}
		tried[signer] = true
		if in.signedBy(signer, message, seal) {
			if valid++; valid == quorum {
				return nil
			}
		}
	}
	return fmt.Errorf("lacks valid seals from %d distinct members of instance %d", quorum, in.ID)
}

// signer returns the replica ID for which a seal claims to speak, or 0.
func (in Instance) signer(seal *seatpb.Seal) uint64 {
	superleaf, known := in.Keys.SuperleafOf(topology.NodeID(seal.GetNode()))
	if !known {
		return 0
	}
	return in.replicaID(superleaf)
}

// signedBy says whether a node of the given member made the seal on message.
func (in Instance) signedBy(id uint64, message []byte, seal *seatpb.Seal) bool {
	return id != 0 && in.signer(seal) == id &&
		in.Keys.Verify(topology.NodeID(seal.GetNode()), message, seal.GetSignature()) == nil
}

// commitMessage is what a commit signs. It names the view, so that commits from
// different views never add up.
func (in Instance) commitMessage(view uint64, payload []byte) []byte {
	hash := sha256.Sum256(payload)
	return in.bind(purposeCommit, binary.BigEndian.AppendUint64(hash[:], view))
}

// Digest names c's content, whoever sealed it. The next certificate carries it
// as Previous. A nil certificate has an empty digest.
func (in Instance) Digest(c *seatpb.Certificate) []byte {
	if c == nil {
		return nil
	}
	head := binary.BigEndian.AppendUint64(in.bind(purposeContent, nil), c.Sequence)
	head = binary.BigEndian.AppendUint64(head, uint64(len(c.Previous)))
	head = append(head, c.Previous...)
	head = binary.BigEndian.AppendUint64(head, uint64(len(c.Arrivals)))
	for _, arrival := range c.Arrivals {
		head = binary.BigEndian.AppendUint32(head, arrival.GetSuperleaf())
		head = binary.BigEndian.AppendUint64(head, arrival.GetBirth())
	}
	hash := sha256.New()
	hash.Write(head)
	hash.Write(c.Value)
	return hash.Sum(nil)
}

// checkForm checks all of c but its seals.
func (in Instance) checkForm(c *seatpb.Certificate) error {
	switch {
	case c.GetSequence() == 0:
		return errors.New("certificate has no sequence")
	case c.Sequence == 1 && len(c.Previous) != 0, c.Sequence > 1 && len(c.Previous) != sha256.Size:
		return fmt.Errorf("certificate %d has a previous digest of %d bytes", c.Sequence, len(c.Previous))
	case len(c.Value) > MaxValueBytes:
		return fmt.Errorf("certificate %d has a value of %d bytes, over the limit of %d", c.Sequence, len(c.Value), MaxValueBytes)
	}
	var last uint32
	for _, arrival := range c.Arrivals {
		superleaf := arrival.GetSuperleaf()
		if superleaf <= last || in.replicaID(topology.SuperleafID(superleaf)) == 0 {
			return fmt.Errorf("certificate %d lists the arrival of superleaf %d, which is out of order or no member", c.Sequence, superleaf)
		}
		last = superleaf
	}
	return nil
}

// bind returns the bytes to sign so that a signature on body counts for this
// instance and purpose only.
func (in Instance) bind(p purpose, body []byte) []byte {
	const domain = "rcanopus seat v1\x00"
	message := make([]byte, 0, len(domain)+17+len(in.Channel)+len(body))
	message = append(append(message, domain...), byte(p))
	message = binary.BigEndian.AppendUint32(message, uint32(len(in.Channel)))
	message = append(message, in.Channel...)
	message = binary.BigEndian.AppendUint64(message, in.Epoch)
	message = binary.BigEndian.AppendUint32(message, in.ID)
	return append(message, body...)
}

func (in Instance) quorum() int { return topology.Quorum(len(in.Members)) }
func (in Instance) faults() int { return topology.Faults(len(in.Members)) }

// replicaID is the library's name for a member: its place in Members, from 1.
// It is 0 for any other superleaf.
func (in Instance) replicaID(superleaf topology.SuperleafID) uint64 {
	return uint64(slices.Index(in.Members, superleaf) + 1)
}

// leaderOf returns the replica ID of a view's leader.
func (in Instance) leaderOf(view uint64) uint64 { return view%uint64(len(in.Members)) + 1 }
