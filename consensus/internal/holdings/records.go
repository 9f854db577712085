package holdings

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Convergence stands for the Convergence Module where a group's ID would.
const Convergence topology.GroupID = 0

// maxCertificateBytes leaves room for seals beside the largest value.
const maxCertificateBytes = cycle.MaxValueBytes + 512<<10

// maxCertificateFields allows for a seal and an arrival of every node.
const maxCertificateFields = 8 + 6*topology.MaxNodes

// Instance names a group's, or the Convergence Module's, sequence of records in one epoch.
type Instance struct {
	Epoch uint64
	Group topology.GroupID
}

// At encodes a position in the instance.
func (in Instance) At(sequence uint64) *wire.RecordRef {
	return &wire.RecordRef{Epoch: in.Epoch, Instance: uint32(in.Group), Sequence: sequence}
}

// Ref encodes the instance.
func (in Instance) Ref() *wire.InstanceRef {
	return &wire.InstanceRef{Epoch: in.Epoch, Instance: uint32(in.Group)}
}

// InstanceOf returns the instance that a position is in.
func InstanceOf(ref *wire.RecordRef) Instance {
	return Instance{ref.GetEpoch(), topology.GroupID(ref.GetInstance())}
}

// Record is a certified value.
type Record struct {
	Instance
	Sequence    uint64
	Certificate *seatpb.Certificate
	// Raw is the marshalled certificate.
	Raw   []byte
	Value *cycle.Value
}

// DecodeRecord parses a certificate, and checks no seal.
func DecodeRecord(instance Instance, raw []byte) (*Record, error) {
	return VerifyRecord(instance, raw, func(*seatpb.Certificate) error { return nil })
}

// VerifyRecord parses a certificate, and its value only once verify has accepted the seals.
func VerifyRecord(instance Instance, raw []byte, verify func(*seatpb.Certificate) error) (*Record, error) {
	if len(raw) > maxCertificateBytes {
		return nil, fmt.Errorf("a certificate has %d bytes; the limit is %d", len(raw), maxCertificateBytes)
	}
	certificate := &seatpb.Certificate{}
	if err := wire.Unmarshal(raw, certificate, maxCertificateFields); err != nil {
		return nil, fmt.Errorf("a certificate cannot be parsed: %w", err)
	}
	if err := verify(certificate); err != nil {
		return nil, err
	}
	value, err := cycle.DecodeValue(certificate.Value)
	if err != nil {
		return nil, err
	}
	return &Record{instance, certificate.Sequence, certificate, raw, value}, nil
}

// Report returns the record's report on a cycle.
func (r *Record) Report(number uint64) (cycle.Report, bool) {
	for _, report := range r.Value.Reports {
		if report.Cycle == number {
			return report, true
		}
	}
	return cycle.Report{}, false
}

type cycleOf struct {
	Instance
	cycle uint64
}

// statements is what one instance has certified about one cycle.
type statements struct {
	input, report *Record
	settlement    *cycle.Settlement
}

func (s *Store) said(instance Instance, number uint64) statements {
	if said := s.cycles[cycleOf{instance, number}]; said != nil {
		return *said
	}
	return statements{}
}

// Input returns a group's input for a cycle, or nil.
func (s *Store) Input(instance Instance, number uint64) *cycle.Input {
	if record := s.said(instance, number).input; record != nil {
		return record.Value.Input
	}
	return nil
}

// Reporting returns the record with a group's report on a cycle, or nil.
func (s *Store) Reporting(instance Instance, number uint64) *Record {
	return s.said(instance, number).report
}

// Settlement returns the Convergence Module's outcome for a cycle, or nil.
func (s *Store) Settlement(epoch, number uint64) *cycle.Settlement {
	return s.said(Instance{epoch, Convergence}, number).settlement
}

// Newest returns an instance's last record, or nil.
func (s *Store) Newest(instance Instance) *Record {
	if series := s.records[instance]; len(series) > 0 {
		return series[len(series)-1]
	}
	return nil
}

func (s *Store) search(instance Instance, sequence uint64) (int, bool) {
	return slices.BinarySearchFunc(s.records[instance], sequence, func(record *Record, sequence uint64) int {
		return cmp.Compare(record.Sequence, sequence)
	})
}

// HasRecord tells whether a record is held.
func (s *Store) HasRecord(instance Instance, sequence uint64) bool {
	_, found := s.search(instance, sequence)
	return found
}

// After returns the records after a sequence, in order. The list is valid until the store changes.
func (s *Store) After(instance Instance, sequence uint64) []*Record {
	index, found := s.search(instance, sequence)
	if found {
		index++
	}
	return s.records[instance][index:]
}

// Have returns the sequence up to which no record is missing that speaks of a cycle after committed.
func (s *Store) Have(instance Instance, committed uint64) (sequence uint64) {
	series := s.records[instance]
	spent := s.spent(instance, committed)
	if spent > 0 {
		sequence = series[spent-1].Sequence
	}
	for _, record := range series[spent:] {
		if record.Sequence != sequence+1 {
			break
		}
		sequence++
	}
	return sequence
}

// spent counts the first records of an instance that speak of no cycle after committed.
func (s *Store) spent(instance Instance, committed uint64) int {
	series := s.records[instance]
	count := len(series)
	for count > 0 && series[count-1].Value.Horizon() > committed {
		count--
	}
	return count
}

func (s *Store) addRecord(record *Record) {
	index, found := s.search(record.Instance, record.Sequence)
	if found {
		return
	}
	s.records[record.Instance] = slices.Insert(s.records[record.Instance], index, record)
	s.bytes += len(record.Raw)
	about := func(number uint64) *statements {
		of := cycleOf{record.Instance, number}
		if s.cycles[of] == nil {
			s.cycles[of] = &statements{}
		}
		return s.cycles[of]
	}
	if input := record.Value.Input; input != nil {
		about(input.Cycle).input = record
	}
	for _, report := range record.Value.Reports {
		about(report.Cycle).report = record
	}
	for i, settlement := range record.Value.Settlements {
		about(settlement.Cycle).settlement = &record.Value.Settlements[i]
	}
}

// dropSpent drops what Pruned has made needless. It keeps an instance's last spent record,
// which shows that no earlier one is needed. Records that say nothing go this way with no new cycle.
func (s *Store) dropSpent(instance Instance) {
	var pruned cycle.State
	if s.Pruned != nil {
		pruned = *s.Pruned.State
	}
	series := s.records[instance]
	drop := max(s.spent(instance, pruned.Cycle)-1, 0)
	if instance.Epoch < pruned.Epoch {
		drop = len(series)
	}
	for _, record := range series[:drop] {
		s.bytes -= len(record.Raw)
	}
	if s.records[instance] = slices.Delete(series, 0, drop); drop == len(series) {
		delete(s.records, instance)
	}
}

func (s *Store) pruneRecords(state *cycle.State) {
	for instance := range s.records {
		s.dropSpent(instance)
	}
	for of := range s.cycles {
		if of.cycle <= state.Cycle {
			delete(s.cycles, of)
		}
	}
}
