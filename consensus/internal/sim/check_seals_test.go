package sim

import (
	"cmp"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// statements is what the audit has learned of the values that instances decide. It holds
// honest superleaves to R3 and R5 by what they seal, before a wrong seal can do harm.
type statements struct {
	// values has all that was proposed or served, by the digest that seals name.
	values map[string]*cycle.Value
	// sealers has the superleaves that were seen to seal each digest.
	sealers map[string][]topology.SuperleafID
	// bodies has the transaction blocks, by root.
	bodies  map[string][]byte
	inputs  map[groupCycle][]*cycle.Input
	reports map[groupCycle][]cycle.Report
	// firstOffered is the first cycle for which each place in a lane was offered.
	firstOffered map[cycle.Cursor]uint64
	// Up to these cycles an outcome may have come about without a group's word:
	// because the Convergence Module was asked, or because a report left that group out.
	settled uint64
	leftOut map[topology.GroupID]uint64
}

type groupCycle struct {
	group topology.GroupID
	cycle uint64
}

func newStatements() statements {
	return statements{
		values: map[string]*cycle.Value{}, sealers: map[string][]topology.SuperleafID{}, bodies: map[string][]byte{},
		inputs: map[groupCycle][]*cycle.Input{}, reports: map[groupCycle][]cycle.Report{},
		firstOffered: map[cycle.Cursor]uint64{}, leftOut: map[topology.GroupID]uint64{},
	}
}

// learnLocked takes in a frame, whoever sent it and whether or not it is a lie.
func (c *cluster) learnLocked(from *process, head *wire.Message, tail []byte, m *seatpb.Message) {
	a := &c.audit
	if signed := head.GetTransactionBlock(); signed != nil && a.bodies[string(signed.GetHeader().GetRoot())] == nil {
		if block, err := cycle.DecodeTxBlock(signed, tail); err == nil && block.Intact() {
			a.bodies[string(block.Root[:])] = block.Body
		}
	}
	if ref := head.GetRecord(); ref != nil {
		c.learnValueLocked(ref.Epoch, ref.Instance, tail)
	}
	c.learnValueLocked(m.Epoch, m.Instance, m.GetVote().GetPayload())
	if digest := string(m.GetSealed().GetDigest()); digest != "" && !slices.Contains(a.sealers[digest], from.Superleaf.ID) {
		a.sealers[digest] = append(a.sealers[digest], from.Superleaf.ID)
	}
}

func (c *cluster) learnValueLocked(epoch uint64, instance uint32, encoded []byte) {
	var content seatpb.Certificate
	if len(encoded) == 0 || proto.Unmarshal(encoded, &content) != nil {
		return
	}
	a, group, digest := &c.audit, topology.GroupID(instance), string(c.sealDigest(epoch, instance, &content))
	if a.values[digest] != nil {
		return
	}
	value, err := cycle.DecodeValue(content.Value)
	if err != nil {
		return
	}
	a.values[digest], a.settled = value, max(a.settled, value.LastSettled)
	if input := value.Input; input != nil {
		a.inputs[groupCycle{group, input.Cycle}] = append(a.inputs[groupCycle{group, input.Cycle}], input)
		for _, header := range input.Headers {
			a.firstOffered[placeOf(header)] = min(cmp.Or(a.firstOffered[placeOf(header)], input.Cycle), input.Cycle)
		}
	}
	for _, report := range value.Reports {
		a.reports[groupCycle{group, report.Cycle}] = append(a.reports[groupCycle{group, report.Cycle}], report)
		for _, other := range c.Topology.Groups {
			if !slices.Contains(report.Held, other.ID) {
				a.leftOut[other.ID] = max(a.leftOut[other.ID], report.Cycle)
			}
		}
	}
}

func placeOf(header cycle.Header) cycle.Cursor {
	return cycle.Cursor{Lane: header.Lane, Sequence: header.Sequence}
}

// checkSealLocked judges an honest superleaf's seal, unless so many came before it that a
// certificate may exist. The superleaf may then have committed the cycle from others' blocks.
func (c *cluster) checkSealLocked(from *process, at position, digest []byte) {
	a, value := &c.audit, c.audit.values[string(digest)]
	if value == nil || at.epoch >= uint64(len(c.history.epochs)) {
		return
	}
	members := c.history.epochs[at.epoch]
	if len(a.sealers[string(digest)]) >= quorumOf(len(seatsOf(members, at.instance))) {
		return
	}
	// What a record says of a cycle that has an outcome can change nothing, and is not checked.
	group := topology.GroupID(at.instance)
	settled := max(a.settled, a.leftOut[group])
	holds := func(input *cycle.Input) bool { return c.holdsLocked(from, input) }
	if input := value.Input; input != nil && input.Cycle > settled && !holds(input) {
		c.violatedLocked("held", "%s seals an input for cycle %d whose blocks it lacks: %+v", from, input.Cycle, at)
	}
	for _, report := range value.Reports {
		for _, held := range report.Held {
			if report.Cycle > settled && !slices.ContainsFunc(a.inputs[groupCycle{held, report.Cycle}], holds) {
				c.violatedLocked("held", "%s seals a report on cycle %d, and lacks the input of group %d: %+v", from, report.Cycle, held, at)
			}
		}
	}
	c.checkOutcomesLocked(from, at, value)
}

// holdsLocked asks nothing of a block that was offered for an earlier cycle too, in which it may have counted.
func (c *cluster) holdsLocked(p *process, input *cycle.Input) bool {
	return !slices.ContainsFunc(input.Headers, func(header cycle.Header) bool {
		if c.audit.firstOffered[placeOf(header)] < input.Cycle {
			return false
		}
		body := c.audit.bodies[string(header.Root[:])]
		if body == nil { // it has not travelled, so only its own superleaf may have it
			return header.Superleaf != p.Superleaf.ID
		}
		return !c.isDurableLocked(p.Superleaf, body)
	})
}

func (c *cluster) checkOutcomesLocked(from *process, at position, decision *cycle.Value) {
	cited := map[uint64]cycle.Reports{}
	for _, evidence := range decision.Evidence {
		c.checkCertificateLocked(from, &wire.RecordRef{Epoch: at.epoch, Instance: evidence.Group}, evidence.Certificate)
		var certificate seatpb.Certificate
		_ = proto.Unmarshal(evidence.Certificate, &certificate) // the check above reports a malformed one
		if record, err := cycle.DecodeValue(certificate.Value); err == nil {
			for _, report := range record.Reports {
				if cited[report.Cycle] == nil {
					cited[report.Cycle] = cycle.Reports{}
				}
				cited[report.Cycle][topology.GroupID(evidence.Group)] = report
			}
		}
	}
	for _, settlement := range decision.Settlements {
		if !follows(settlement, cited[settlement.Cycle], c.history.epochs[at.epoch]) && !c.wasUnassistedLocked(settlement) {
			c.violatedLocked("outcome", "%s seals the outcome %+v, which does not follow from the reports %v", from, settlement, cited[settlement.Cycle])
		}
	}
}

// follows tries each active set that has all the groups whose inputs the reports hold, as the audit does not know the true one.
func follows(settlement cycle.Settlement, reports cycle.Reports, members *topology.Topology) bool {
	var held []topology.GroupID
	for _, report := range reports {
		held = append(held, report.Held...)
	}
	for subset := range 1 << len(members.Groups) {
		var active []topology.GroupID
		for i, group := range members.Groups {
			if subset>>i&1 == 1 || slices.Contains(held, group.ID) {
				active = append(active, group.ID)
			}
		}
		if counted, decided := reports.Analyse(active, len(members.Groups), members.Tuning.Replication); decided && slices.Equal(counted, settlement.Counted) {
			return true
		}
	}
	return false
}

// wasUnassistedLocked tells whether the counted groups have all reported just one another. Such an outcome needs no evidence.
func (c *cluster) wasUnassistedLocked(settlement cycle.Settlement) bool {
	complete := func(report cycle.Report) bool { return slices.Equal(report.Held, settlement.Counted) }
	return len(settlement.Counted) > 0 && !slices.ContainsFunc(settlement.Counted, func(group topology.GroupID) bool {
		return !slices.ContainsFunc(c.audit.reports[groupCycle{group, settlement.Cycle}], complete)
	})
}
