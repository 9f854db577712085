package exchange

import (
	"slices"

	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// maxCyclesAhead bounds the records that a lagging superleaf keeps; further behind, it catches up by blocks.
const maxCyclesAhead = 256

type recordOf struct {
	group    topology.GroupID
	sequence uint64
}

// HandleRecord verifies a record that the superleaf lacks, and keeps it.
func (e *Exchange) HandleRecord(from *topology.Node, ref *wire.RecordRef, raw []byte) {
	instance := holdings.InstanceOf(ref)
	agreement, known := e.Agreement(instance.Group)
	if !known || instance.Epoch != e.Epoch {
		return
	}
	e.Lock()
	r := e.Representative
	lacking := r != nil && r.lacksRecord(recordOf{instance.Group, ref.Sequence})
	e.Unlock()
	if !lacking {
		return
	}
	record, err := holdings.VerifyRecord(instance, raw, agreement.Verify)
	if err != nil {
		e.Refused(from, "a record", err)
		return
	}
	e.Lock()
	defer e.Unlock()
	if e.Representative == r && r.Keep(record) {
		if emulator := r.emulators[e.Members.Group(instance.Group)]; emulator != nil {
			strike(&emulator.recordStrikes, from != emulator.node)
		}
	}
}

func (r *Representative) lacksRecord(of recordOf) bool {
	return of.sequence > r.Have(of.group) && !r.keeping[of] && !r.Store.HasRecord(r.Instance(of.group), of.sequence)
}

// Keep appends a verified record to the log, and tells whether it was new. The record passes to Keep.
func (r *Representative) Keep(record *holdings.Record) bool {
	of := recordOf{record.Group, record.Sequence}
	if !r.lacksRecord(of) || record.Value.Horizon() > r.State.Cycle+maxCyclesAhead {
		return false
	}
	certificate := record.Certificate
	certificate.Seals = slices.DeleteFunc(certificate.Seals, func(seal *seatpb.Seal) bool { return len(seal.GetSignature()) > wire.MaxSignatureBytes })
	record.Raw = wire.Marshal(certificate)
	r.keeping[of] = true
	return r.Append(holdings.RecordEntry(record))
}
