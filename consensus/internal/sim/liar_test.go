package sim

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/hyperledger-labs/SmartBFT/pkg/types"
	"github.com/hyperledger-labs/SmartBFT/smartbftprotos"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// convergence is the instance of the Convergence Module.
const convergence = 0

// liar is a Byzantine leader that proposes well-formed lies. At once it votes, commits and seals
// for each, so one that honest seats accept is certified. It runs under the cluster's lock.
type liar struct {
	*forger
	// told has what it says in place of each proposal. A voter gets one of these, and nil stands for the truth.
	told map[proposalAt][]*falsehood
}

type proposalAt struct {
	position
	view uint64
}

// falsehood is a lie with all that its teller says in its favour.
type falsehood struct {
	payload []byte
	digest  string
	commit  *seatpb.Seal
	sealed  *seatpb.Sealed
}

// draft is a true proposal that a lie changes.
type draft struct {
	*liar
	*cycle.Value
	from     *process
	topology *topology.Topology
	// group is nil in the Convergence Module.
	group    *topology.Group
	previous *cycle.Value
	arrivals []*seatpb.Arrival
}

// lie changes a draft, and tells whether it found anything to change.
type lie struct {
	name string
	tell func(*draft) bool
}

// proposeLies replaces a share of the superleaf's proposals. With split, not all voters get the same.
func (a *adversary) proposeLies(share float64, split bool, inGroup, inModule []lie) *filter {
	l := &liar{a.newForger(), map[proposalAt][]*falsehood{}}
	return a.behave(fmt.Sprintf("lies in %.0f%% of its proposals", 100*share), func(p *packet) bool {
		if !a.says(p) || p.kind != kindSeat {
			return false
		}
		m := p.seatMessage()
		if m.Vote == nil {
			return false
		}
		at := proposalAt{position{m.Epoch, m.Instance, m.Vote.Sequence}, m.Vote.View}
		if l.told[at] == nil && len(m.Vote.Payload) > 0 && l.leads(at) {
			lies := inGroup
			if m.Instance == convergence {
				lies = inModule
			}
			l.told[at] = []*falsehood{nil}
			if a.rng.Float64() < share {
				l.told[at][0] = l.invent(p.from, at, m.Vote.Payload, lies)
			}
			if split && l.told[at][0] != nil {
				l.told[at] = append(l.told[at], pick(a.rng, []*falsehood{nil, l.invent(p.from, at, m.Vote.Payload, lies)}))
			}
		}
		versions := l.told[at]
		if versions == nil {
			return false
		}
		told := versions[int(p.to.Superleaf.ID)%len(versions)]
		if told == nil {
			return false
		}
		m.Vote.Payload, m.Vote.Digest, m.Vote.Commit, m.Sealed = told.payload, told.digest, told.commit, told.sealed
		head, _ := p.open()
		p.Replace = wire.Frame(head, wire.Marshal(m))
		return true
	})
}

func (l *liar) leads(at proposalAt) bool {
	if at.epoch >= uint64(len(l.history.epochs)) {
		return false
	}
	seats := seatsOf(l.history.epochs[at.epoch], at.instance)
	return seats[at.view%uint64(len(seats))].ID == l.id
}

// invent returns nil if none of the lies fits the proposal.
func (l *liar) invent(from *process, at proposalAt, truth []byte, lies []lie) *falsehood {
	var content seatpb.Certificate
	if proto.Unmarshal(truth, &content) != nil {
		return nil
	}
	members, previous := l.history.epochs[at.epoch], l.audit.values[string(content.Previous)]
	if content.Sequence == 1 {
		previous = &cycle.Value{}
	}
	for _, i := range l.rng.Perm(len(lies)) {
		value, err := cycle.DecodeValue(content.Value)
		d := &draft{l, value, from, members, members.Group(topology.GroupID(at.instance)), previous, content.Arrivals}
		if err == nil && previous != nil && lies[i].tell(d) {
			l.logf("%s proposes %s at %+v", from, lies[i].name, at)
			content.Value, content.Arrivals = d.encode(), d.arrivals
			return l.vouchFor(from, at, &content)
		}
	}
	return nil
}

// encode first makes the counters agree with the content.
func (d *draft) encode() []byte {
	d.LastInput, d.LastReport, d.LastSettled = d.previous.LastInput, d.previous.LastReport, d.previous.LastSettled
	if d.Input != nil {
		d.LastInput = d.Input.Cycle
	}
	for _, report := range d.Reports {
		d.LastReport = report.Cycle
	}
	for _, settlement := range d.Settlements {
		d.LastSettled = settlement.Cycle
	}
	return d.Encode()
}

func (l *liar) vouchFor(signer *process, at proposalAt, content *seatpb.Certificate) *falsehood {
	payload, digest := wire.Marshal(content), l.sealDigest(at.epoch, at.instance, content)
	hash := sha256.Sum256(payload)
	metadata := wire.Marshal(&smartbftprotos.ViewMetadata{ViewId: at.view, LatestSequence: at.sequence, DecisionsInView: at.sequence - 1})
	return &falsehood{
		payload: payload, digest: types.Proposal{Payload: payload, Metadata: metadata}.Digest(),
		commit: signer.seal(l.seatStatement(purposeCommit, at.epoch, at.instance, binary.BigEndian.AppendUint64(hash[:], at.view))),
		sealed: &seatpb.Sealed{Sequence: at.sequence, Digest: digest, Seal: signer.seal(l.seatStatement(purposeSeal, at.epoch, at.instance, digest))},
	}
}

func (p *process) seal(statement []byte) *seatpb.Seal {
	return &seatpb.Seal{Node: uint32(p.ID), Signature: p.sign(statement).Value}
}
