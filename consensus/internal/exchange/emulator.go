package exchange

import (
	"slices"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Bounds on one fetch and its answer. The block that crosses the byte limit is still sent.
const (
	maxFetchItems   = 256
	maxFetchRecords = 64
	maxFetchBytes   = 4 << 20
	// maxResentBytes is the most that a standing request is charged for, so that an honest one leaves room for fetches.
	maxResentBytes = 60 << 20
	// maxOwed bounds the blocks that an emulator will push once it has them; beyond it the subscriber must ask.
	maxOwed = 4096
)

// subscriber is a standing request from another group's representative.
type subscriber struct {
	shares []uint32
	// sent is the last record pushed.
	sent uint64
	// noted has, for each group whose blocks it wants, the last record that was read for them. Owed are those not yet held.
	noted map[topology.GroupID]uint64
	owed  []owedBlock
}

type owedBlock struct {
	cycle.Header
	cycle uint64
}

// subscribe begins, changes or ends a standing request, and tells whether it is new.
func (e *Exchange) subscribe(from *topology.Node, status *wire.Status) (isNew bool) {
	if status.Subscription == nil || status.Epoch != e.Epoch || from.Superleaf.Group == e.Group {
		delete(e.subscribers, from)
		return false
	}
	// A new request, or one for a new origin, may have all that the superleaf holds sent again.
	if isNew = e.subscribers[from] == nil; isNew || !e.subscribers[from].covers(status.Subscription) {
		if e.Budgets.Overdrawn(from.ID, local.Requests) > 0 {
			return false
		}
		e.Budgets.Charge(from.ID, local.Requests, local.BytesWork(min(e.Store.Bytes(), maxResentBytes)))
	}
	if isNew {
		e.subscribers[from] = &subscriber{sent: e.claimedRecords(status, e.Group.ID)}
	}
	subscriber, noted := e.subscribers[from], map[topology.GroupID]uint64{}
	for _, origin := range wire.IDs[topology.GroupID](status.Subscription.Origins) {
		last, known := subscriber.noted[origin]
		if noted[origin] = last; !known {
			noted[origin] = e.claimedRecords(status, origin)
		}
	}
	subscriber.shares, subscriber.noted = status.Subscription.Shares, noted
	return isNew
}

func (s *subscriber) covers(subscription *wire.Subscription) bool {
	return !slices.ContainsFunc(subscription.Origins, func(origin uint32) bool {
		_, known := s.noted[topology.GroupID(origin)]
		return !known
	})
}

func (e *Exchange) serveSubscribers() {
	have := e.Have(e.Group.ID)
	for node, subscriber := range e.subscribers {
		status := e.StatusOf(node)
		if status == nil {
			delete(e.subscribers, node)
			continue
		}
		for _, record := range e.Store.After(e.Instance(e.Group.ID), subscriber.sent) {
			if record.Sequence > have {
				break
			}
			e.sendRecord(node, record)
			subscriber.sent = record.Sequence
		}
		for origin, last := range subscriber.noted {
			for _, record := range e.Store.After(e.Instance(origin), last) {
				subscriber.note(record, node.Superleaf.Group)
			}
		}
		subscriber.owed = slices.DeleteFunc(subscriber.owed, func(owed owedBlock) bool {
			block := e.Store.Block(owed.Header)
			if block != nil && owed.cycle > status.Cycle {
				e.Send(node.ID, transport.Bulk, blockMessage(block), block.Body)
			}
			return block != nil || owed.cycle <= e.State.Cycle
		})
	}
}

func (s *subscriber) note(record *holdings.Record, receiver *topology.Group) {
	s.noted[record.Group] = record.Sequence
	if input := record.Value.Input; input != nil {
		for _, header := range input.Headers {
			if len(s.owed) < maxOwed && slices.Contains(s.shares, uint32(shareOf(header, receiver))) {
				s.owed = append(s.owed, owedBlock{header, input.Cycle})
			}
		}
	}
}

// HandleFetch sends what the superleaf holds of what is asked for, whichever group it comes from.
func (e *Exchange) HandleFetch(from *topology.Node, fetch *wire.Fetch) {
	if len(fetch.RecordsAfter) > len(e.Members.Groups)+1 || len(fetch.LanesAfter)+len(fetch.Headers) > maxFetchItems ||
		e.Budgets.Overdrawn(from.ID, local.Requests) > 0 {
		return
	}
	blocks, own := e.answer(from, fetch)
	for _, block := range blocks {
		if own[block] && from.Superleaf.Group == e.Group && e.maySign(block) {
			block = e.signed(block)
			e.Budgets.Charge(from.ID, local.Requests, local.SignatureWork)
		}
		e.Budgets.Charge(from.ID, local.Requests, local.MessageWork+local.BytesWork(len(block.Body)))
		e.Send(from.ID, transport.Bulk, blockMessage(block), block.Body)
	}
}

// answer sends the records of a fetch, and returns its blocks. Own are those that this superleaf's
// log has made: another may bear its name, if a record that came too late to be checked lists it.
func (e *Exchange) answer(from *topology.Node, fetch *wire.Fetch) (blocks []*cycle.TxBlock, own map[*cycle.TxBlock]bool) {
	e.Lock()
	defer e.Unlock()
	if e.Role.Leader == 0 {
		return nil, nil
	}
	own = map[*cycle.TxBlock]bool{}
	for _, ref := range fetch.RecordsAfter {
		records := e.Store.After(holdings.InstanceOf(ref), ref.GetSequence())
		for _, record := range records[:min(len(records), maxFetchRecords)] {
			e.Budgets.Charge(from.ID, local.Requests, local.MessageWork+local.BytesWork(len(record.Raw)))
			e.sendRecord(from, record)
		}
	}
	budget := maxFetchBytes
	add := func(block *cycle.TxBlock) bool {
		if block == nil || budget <= 0 || len(blocks) == maxFetchItems {
			return false
		}
		blocks, budget = append(blocks, block), budget-block.Cost()
		own[block] = block.Lane == e.Store.Lane && e.Store.InLine(block.Lane, block.Sequence) == block
		return true
	}
	for _, encoded := range fetch.Headers {
		if header, err := cycle.DecodeHeader(encoded); err == nil {
			add(e.Store.Block(header))
		}
	}
	if from.Superleaf.Group == e.Group {
		for _, cursor := range fetch.LanesAfter {
			for next := cursor.GetSequence() + 1; add(e.Store.InLine(cycle.LaneOf(cursor), next)); {
				next++
			}
		}
	}
	return blocks, own
}

func (e *Exchange) sendRecord(to *topology.Node, record *holdings.Record) {
	e.Send(to.ID, transport.Control, &wire.Message{Kind: &wire.Message_Record{Record: record.At(record.Sequence)}}, record.Raw)
}

func blockMessage(block *cycle.TxBlock) *wire.Message {
	return &wire.Message{Kind: &wire.Message_TransactionBlock{TransactionBlock: block.SignedHeader()}}
}
