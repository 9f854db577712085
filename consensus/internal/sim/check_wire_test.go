package sim

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/seat"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// audit holds superleaves to R1 and R2 by what they send, whether or not it
// arrives. A broken rule needs further bad luck to fork a ledger, but shows here at once.
type audit struct {
	said      map[utterance]string
	certified map[position][]byte
	// checked has the hashes of the certificates that were found good.
	checked map[[sha256.Size]byte]bool
	// payloads has the proposals, by the digest that votes name.
	payloads map[string][]byte
	// forgetful has the lives of superleaves whose logs were put back or cut short.
	forgetful map[cycle.Lane]bool
	// contradictions counts those of Byzantine and of forgetful superleaves.
	contradictions int
	// renumbered has those of them that gave two transaction blocks one number. The block that loses is rescued, out of its stream's order.
	renumbered map[topology.SuperleafID]bool
	// newest is each honest superleaf's last transaction block.
	newest map[topology.SuperleafID]cycle.Cursor
	statements
}

func newAudit() audit {
	return audit{
		said: map[utterance]string{}, certified: map[position][]byte{},
		checked: map[[sha256.Size]byte]bool{}, payloads: map[string][]byte{}, forgetful: map[cycle.Lane]bool{},
		newest: map[topology.SuperleafID]cycle.Cursor{}, renumbered: map[topology.SuperleafID]bool{}, statements: newStatements(),
	}
}

type position struct {
	epoch    uint64
	instance uint32
	sequence uint64
}

// utterance is something that one life of a superleaf may say only one way.
type utterance struct {
	what      string
	superleaf topology.SuperleafID
	birth     uint64
	position
	view uint64
}

func (u utterance) life() cycle.Lane { return cycle.Lane{Superleaf: u.superleaf, Birth: u.birth} }

// excuse lets each life in which a superleaf has spoken so far contradict itself. A later one may not.
func (c *cluster) excuse(id topology.SuperleafID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for u := range c.audit.said {
		if u.superleaf == id {
			c.audit.forgetful[u.life()] = true
		}
	}
}

func (c *cluster) equivocations() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.audit.contradictions
}

// seatMessage is empty unless the packet is one between seats.
func (p *packet) seatMessage() *seatpb.Message {
	message := &seatpb.Message{}
	if p.kind == kindSeat {
		if _, tail := p.open(); proto.Unmarshal(tail, message) != nil {
			return &seatpb.Message{}
		}
	}
	return message
}

func (c *cluster) checkPacketLocked(p *packet) {
	if p.kind != kindSeat && p.kind != kindRecord && p.kind != kindTxBlock {
		return
	}
	head, tail := p.open()
	m := p.seatMessage()
	c.learnLocked(p.from, head, tail, m)
	switch header := head.GetTransactionBlock().GetHeader(); {
	case p.kind == kindSeat:
		c.checkSeatLocked(p.from, m)
	case p.kind == kindRecord && !p.from.byzantine.Load():
		c.checkCertificateLocked(p.from, head.GetRecord(), tail)
	case topology.SuperleafID(header.GetSuperleaf()) == p.from.Superleaf.ID:
		if p.from.byzantine.Load() {
			c.noteCopiesLocked(tail)
		}
		u := utterance{what: "transaction block", birth: header.Birth, position: position{sequence: header.Sequence}}
		if c.sayOnceLocked(p.from, u, string(header.Root)) {
			c.audit.newest[p.from.Superleaf.ID] = cycle.Cursor{Lane: cycle.Lane{Superleaf: p.from.Superleaf.ID, Birth: header.Birth}, Sequence: header.Sequence}
		}
	}
}

// learnReplacementLocked shows the audit what a filter sends in place of a packet.
func (c *cluster) learnReplacementLocked(p *packet) {
	forged := p.replaced()
	head, tail := forged.open()
	c.learnLocked(p.from, head, tail, forged.seatMessage())
}

func (c *cluster) checkSeatLocked(from *process, m *seatpb.Message) {
	at := func(what string, sequence, view uint64) utterance {
		return utterance{what: what, birth: m.GetStanding().GetBirth(), position: position{m.Epoch, m.Instance, sequence}, view: view}
	}
	if vote := m.Vote; vote != nil {
		if len(vote.Payload) > 0 && c.audit.payloads[vote.Digest] == nil && !from.byzantine.Load() {
			c.audit.payloads[vote.Digest] = vote.Payload
		}
		if u := at("vote", vote.Sequence, vote.View); c.sayOnceLocked(from, u, vote.Digest) {
			c.checkDurableLocked(from, u, c.audit.payloads[vote.Digest])
		}
		if u := at("commit", vote.Sequence, vote.View); vote.Commit != nil && c.sayOnceLocked(from, u, vote.Digest) {
			c.checkDurableLocked(from, u, vote.Commit.Signature)
		}
	}
	if sealed := m.Sealed; sealed != nil {
		if u := at("seal", sealed.Sequence, 0); c.sayOnceLocked(from, u, string(sealed.Digest)) {
			c.checkDurableLocked(from, u, sealed.GetSeal().GetSignature())
			c.checkSealLocked(from, u.position, sealed.Digest)
		}
	}
	if m.Certificate != nil && !from.byzantine.Load() {
		c.checkCertificateLocked(from, &wire.RecordRef{Epoch: m.Epoch, Instance: m.Instance}, wire.Marshal(m.Certificate))
	}
}

// sayOnceLocked tells whether an honest superleaf says this for the first time.
func (c *cluster) sayOnceLocked(from *process, u utterance, content string) (first bool) {
	u.superleaf = from.Superleaf.ID
	earlier, repeated := c.audit.said[u]
	switch {
	case !repeated:
		c.audit.said[u] = content
	case earlier == content:
	case from.byzantine.Load() || c.audit.forgetful[u.life()]:
		c.audit.contradictions++
		c.audit.renumbered[u.superleaf] = c.audit.renumbered[u.superleaf] || u.what == "transaction block"
	default:
		c.violatedLocked("one "+u.what, "%s contradicts its superleaf: %+v", from, u)
	}
	return !repeated && !from.byzantine.Load()
}

func (c *cluster) checkDurableLocked(from *process, u utterance, content []byte) {
	if !c.isDurableLocked(from.Superleaf, content) {
		c.violatedLocked("durable vote", "%s sends what its superleaf could still forget: %+v", from, u)
	}
}

// isDurableLocked looks for some bytes in what a majority of a superleaf has synced to its log.
func (c *cluster) isDurableLocked(whole *topology.Superleaf, content []byte) bool {
	missing := len(whole.Nodes)/2 + 1
	for _, members := range c.history.epochs {
		if superleaf := members.Superleaf(whole.ID); superleaf != nil {
			missing = min(missing, len(superleaf.Nodes)/2+1)
		}
	}
	for _, p := range c.all {
		if missing > 0 && p.Superleaf == whole && p.hasSynced(content) {
			missing--
		}
	}
	return missing == 0
}

// seatsOf lists the members of an instance, in the order in which they lead.
func seatsOf(members *topology.Topology, instance uint32) []*topology.Superleaf {
	if group := members.Group(topology.GroupID(instance)); group != nil {
		return group.Superleaves
	}
	return members.Superleaves()
}

func (c *cluster) checkCertificateLocked(from *process, ref *wire.RecordRef, encoded []byte) {
	hash := sha256.Sum256(encoded)
	if c.audit.checked[hash] {
		return
	}
	c.audit.checked[hash] = true
	var certificate seatpb.Certificate
	if err := proto.Unmarshal(encoded, &certificate); err != nil {
		c.violatedLocked("quorum", "%s sends a malformed certificate: %v", from, err)
		return
	}
	if ref.Epoch >= uint64(len(c.history.epochs)) {
		c.violatedLocked("quorum", "%s serves a certificate of epoch %d, which has not begun", from, ref.Epoch)
		return
	}
	epoch := c.history.epochs[ref.Epoch]
	members := seatsOf(epoch, ref.Instance)
	statement, sealers := c.sealStatement(ref, &certificate), map[*topology.Superleaf]bool{}
	for _, seal := range certificate.Seals {
		signer := epoch.Node(topology.NodeID(seal.Node))
		if signer != nil && slices.Contains(members, signer.Superleaf) && c.notary.verify(signer.PublicKey, statement, seal.Signature) == nil {
			sealers[signer.Superleaf] = true
		}
	}
	at := position{ref.Epoch, ref.Instance, certificate.Sequence}
	if len(sealers) < quorumOf(len(members)) {
		c.violatedLocked("quorum", "%s serves certificate %+v with the seals of %d of %d superleaves", from, at, len(sealers), len(members))
	}
	if earlier := c.audit.certified[at]; earlier != nil && !bytes.Equal(earlier, statement) {
		c.violatedLocked("one certificate", "%s serves a second value at %+v", from, at)
	}
	c.audit.certified[at] = statement
}

// The purposes for which a seat signs.
const (
	purposeSeal   = 2
	purposeCommit = 3
)

// seatStatement spells out what seats sign, so that a change to that format fails here too.
func (c *cluster) seatStatement(purpose byte, epoch uint64, instance uint32, body []byte) []byte {
	domain := c.domainOf(epoch)
	statement := binary.BigEndian.AppendUint32(append([]byte("rcanopus seat v1\x00"), purpose), uint32(len(domain)))
	statement = binary.BigEndian.AppendUint64(append(statement, domain...), epoch)
	return append(binary.BigEndian.AppendUint32(statement, instance), body...)
}

func (c *cluster) sealStatement(ref *wire.RecordRef, certificate *seatpb.Certificate) []byte {
	return c.seatStatement(purposeSeal, ref.Epoch, ref.Instance, c.sealDigest(ref.Epoch, ref.Instance, certificate))
}

func (c *cluster) sealDigest(epoch uint64, instance uint32, content *seatpb.Certificate) []byte {
	return seat.Instance{Channel: c.domainOf(epoch), Epoch: epoch, ID: instance}.Digest(content)
}
