package exchange

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/merkle"
)

// lineCaps is how many times its cap a superleaf may have in line at another (R4). The
// slack is for its nodes, which submit at once, and for a receiver that commits later than it.
const lineCaps = 3

// arrival is a block that is being verified or is on its way through the log.
type arrival struct {
	// until is the last cycle that it is kept for, or 0 if it goes in line.
	until  uint64
	leaves []merkle.Hash
}

// HandleBlock verifies a transaction block that the superleaf can use, and keeps it.
func (e *Exchange) HandleBlock(from *topology.Node, signed *wire.SignedHeader, body []byte) {
	block, err := cycle.DecodeTxBlock(signed, body)
	if err != nil || e.Members.Superleaf(block.Superleaf) == nil || len(block.Signature.GetValue()) > wire.MaxSignatureBytes {
		return
	}
	e.Lock()
	r := e.Representative
	useful := r != nil && r.useful(from, block.Header)
	e.Unlock()
	switch {
	case !useful:
	case e.inGroup(block.Lane):
		r.receiveSibling(from, block)
	case e.intact(from, block):
		r.whileMonitor(func() { r.receiveForeign(from, block) })
	}
}

func (e *Exchange) intact(from *topology.Node, block *cycle.TxBlock) bool {
	if block.Intact() {
		return true
	}
	e.Budgets.Charge(from.ID, local.Messages, local.BytesWork(len(block.Body)))
	e.Refused(from, "a transaction block", errors.New("it does not match its root"))
	return false
}

// inShape tells whether an honest superleaf could have made a block. One that is checked under an
// earlier config may be as large as that config allowed. It takes the lock.
func (e *Exchange) inShape(block *cycle.TxBlock) bool {
	e.Lock()
	mayBegin, allowed := e.State.Cursors.MayBegin(block.Lane), e.Config.BatchSize().AbsoluteMaxBytes
	earlier := block.ConfigSequence < e.Config.Sequence()
	e.Unlock()
	// The slack is for the framing of an envelope, and for the approvals of a config transaction.
	within := func(allowed uint32) bool { return uint64(block.Size) <= uint64(allowed)+cycle.MaxBatchBytes }
	switch {
	case !mayBegin || block.Kind == cycle.Barrier && len(block.Envelopes[0]) > e.Protocol.BarrierBytes:
		return false
	case len(block.Envelopes) > 1:
		return within(0)
	}
	return within(allowed) || earlier && within(e.LargestAllowed())
}

// whileMonitor runs an action under the lock, unless the term has ended.
func (r *Representative) whileMonitor(action func()) {
	r.Lock()
	defer r.Unlock()
	if r.exchange.Representative == r {
		action()
	}
}

func (r *Representative) useful(from *topology.Node, header cycle.Header) bool {
	switch {
	case r.arriving[header] != nil:
		return false
	case r.unmet(header) != nil:
		return true
	case r.exchange.inGroup(header.Lane):
		return r.Now >= r.shunned[header.Superleaf] && !r.rescuing(header.Superleaf) && r.fitsInLine(header)
	case !r.Lacks(header):
		return false
	}
	emulator := r.emulators[r.relays[r.pathOf(header).group]]
	return emulator != nil && (from == emulator.node || from.Superleaf.Group == r.Group)
}

// rescuing tells whether blocks of a superleaf are being looked for in the ledger, or were rescued and still wait in
// this one's lane. Until they are through it takes no more of that superleaf's, which bounds that work.
func (r *Representative) rescuing(superleaf topology.SuperleafID) bool {
	if slices.ContainsFunc(r.Doubtful, func(block *cycle.TxBlock) bool { return block.Superleaf == superleaf }) {
		return true
	}
	rescued, some := r.Rescued[superleaf]
	return some && rescued.Lane == r.Store.Lane && r.State.Cursors.Ahead(cycle.Header{Lane: rescued.Lane, Sequence: rescued.Sequence})
}

// fitsInLine tells whether a block of this group has a free place in its lane, within its superleaf's cap.
func (r *Representative) fitsInLine(header cycle.Header) bool {
	cursors := r.State.Cursors
	if header.Lane == r.Store.Lane || !cursors.Ahead(header) || r.Store.InLine(header.Lane, header.Sequence) != nil {
		return false
	}
	cursor, _ := cursors.At(header.Lane)
	begun := cursor > 0 || header.Sequence == 1 || r.Store.InLine(header.Lane, 1) != nil
	cost, lanes := r.Store.Backlog(header.Superleaf, cursors)
	for other, arrival := range r.arriving {
		if other.Superleaf == header.Superleaf && arrival.until == 0 {
			if other.Lane == header.Lane && other.Sequence == header.Sequence {
				return false
			}
			cost += other.Cost()
			if other.Lane != header.Lane {
				lanes++
			} else if other.Sequence == 1 {
				begun = true
			}
		}
	}
	// A lane that can never count must not take the place of one that can.
	if !begun || lanes >= lanesPerSuperleaf && !slices.Contains(r.Store.Lanes(), header.Lane) {
		return false
	}
	if header.Sequence != cursor+1 { // The next block may cross the cap, so that later ones cannot keep it out.
		cost += header.Cost()
	}
	return cost <= lineCaps*r.Tuning.PendingBytes
}

// receiveSibling keeps a block of this group, if it passes R3. It takes the lock.
func (r *Representative) receiveSibling(from *topology.Node, block *cycle.TxBlock) {
	genuine := r.exchange.inShape(block) && r.SignedByOrigin(block)
	if !genuine {
		// An honest node passes on such a block if its signer has left, so this is no refusal.
		r.Budgets.Charge(from.ID, local.Messages, local.SignatureWork)
		certified := false
		if r.whileMonitor(func() { certified = r.certifiedFor(block.Header) != 0 }); !certified {
			return
		}
	}
	if !r.exchange.intact(from, block) {
		return
	}
	var toCheck *unchecked
	r.whileMonitor(func() {
		wished, inLine := r.unmet(block.Header), r.fitsInLine(block.Header)
		if r.arriving[block.Header] != nil || !inLine && wished == nil {
			return
		}
		// A block checked under a later config must wait for it, and is pulled again.
		if !genuine || block.ConfigSequence > r.Config.Sequence() {
			r.holdUnchecked(block)
			return
		}
		var until uint64
		if r.flowed[r.pathOf(block.Header)] = r.Now; !inLine {
			until = max(wished.certified, wished.proposed)
		}
		if wished != nil {
			r.granted(block.Header, wished)
		}
		if block.ConfigSequence < r.Config.Sequence() { // commit checks it again (R10)
			r.hold(block, until)
			return
		}
		toCheck = r.admit(block, until)
	})
	if toCheck != nil {
		r.check(*toCheck)
	}
}

// holdUnchecked keeps a block for the one cycle whose certified input lists it. That proves
// nothing of the block, for an input that comes too late to count is certified unseen.
func (r *Representative) holdUnchecked(block *cycle.TxBlock) {
	if number := r.certifiedFor(block.Header); number != 0 {
		r.hold(block, number)
	}
}

// certifiedFor returns the open cycle whose certified input lists a block that the superleaf lacks, or 0.
func (r *Representative) certifiedFor(header cycle.Header) uint64 {
	if wished := r.wanted[header]; wished != nil && wished.certified > r.State.Cycle && r.Lacks(header) {
		return wished.certified
	}
	return 0
}

// receiveForeign keeps another group's block if a record lists it, and else until one may.
func (r *Representative) receiveForeign(from *topology.Node, block *cycle.TxBlock) {
	if wished := r.wanted[block.Header]; wished != nil {
		r.granted(block.Header, wished)
		r.acceptForeign(from, block)
		return
	}
	r.stash.add(stashed{block, from, r.Now}, stashCaps*r.Tuning.PendingBytes)
}

func (r *Representative) acceptForeign(from *topology.Node, block *cycle.TxBlock) {
	if r.arriving[block.Header] != nil || !r.Lacks(block.Header) {
		return
	}
	wished, path := r.wanted[block.Header], r.pathOf(block.Header)
	r.flowed[path] = r.Now
	r.hold(block, wished.certified)
	if r.carries(path.via) {
		strike(&r.emulators[r.relays[path.group]].blockStrikes, wished.attempts > 0)
		if from.Superleaf.Group != r.Group {
			r.sendToSiblings(block)
		}
	}
}

func (r *Representative) hold(block *cycle.TxBlock, until uint64) {
	r.arriving[block.Header] = &arrival{until, block.Leaves}
	r.Append(holdings.HoldEntry(block, until))
}

// forgetArrived forgets what has come out of the log, or has ceased to matter.
func (r *Representative) forgetArrived() {
	maps.DeleteFunc(r.arriving, func(header cycle.Header, arrival *arrival) bool {
		if r.Store.Keeps(header, cmp.Or(arrival.until, math.MaxUint64)) {
			r.Store.NoteLeaves(header, arrival.leaves)
			return true
		}
		return !r.State.Cursors.Ahead(header) ||
			arrival.until != 0 && arrival.until <= r.State.Cycle ||
			arrival.until == 0 && r.Store.InLine(header.Lane, header.Sequence) != nil
	})
	maps.DeleteFunc(r.keeping, func(of recordOf, _ bool) bool {
		return r.Store.HasRecord(r.Instance(of.group), of.sequence) || of.sequence <= r.Have(of.group)
	})
}
