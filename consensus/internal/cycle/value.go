package cycle

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// MaxValueBytes bounds an encoded Value.
const MaxValueBytes = 768 << 10

// Value is what an instance decides. A group's record uses the first block of
// fields, and a decision of the Convergence Module the second.
type Value struct {
	Input                 *Input
	Reports               []Report
	LastInput, LastReport uint64
	// Rejoin names the newest exclusion that the group has asked to end.
	Rejoin uint64
	// Dead lists the group's nodes that representatives should skip.
	Dead []topology.NodeID

	Settlements []Settlement
	LastSettled uint64
	// Evidence is the certified records that hold the settlements' reports.
	Evidence []*wire.Evidence
}

// Input is the transaction blocks that a group offers for a cycle.
type Input struct {
	Cycle   uint64
	Headers []Header
	Rejoins []Rejoin
}

// Rejoin carries another group's request to end its exclusion.
type Rejoin struct {
	Group        topology.GroupID
	ExcludedFrom uint64
}

// Report lists the groups whose inputs for a cycle a group holds.
type Report struct {
	Cycle uint64
	Held  []topology.GroupID
}

// Complete tells whether the report lists every active group.
func (r Report) Complete(active []topology.GroupID) bool {
	return !slices.ContainsFunc(active, func(group topology.GroupID) bool { return !slices.Contains(r.Held, group) })
}

// Settlement is the Convergence Module's outcome for a cycle.
type Settlement struct {
	Cycle   uint64
	Counted []topology.GroupID
}

// Horizon is the last cycle that this value, or any before it, speaks of.
func (v *Value) Horizon() uint64 { return max(v.LastInput, v.LastReport, v.LastSettled) }

// Successor returns the value that follows v and says nothing new.
func (v *Value) Successor() *Value {
	return &Value{LastInput: v.LastInput, LastReport: v.LastReport, Rejoin: v.Rejoin, Dead: v.Dead, LastSettled: v.LastSettled}
}

// Encode returns the bytes that an instance decides.
func (v *Value) Encode() []byte {
	encoded := &wire.Value{
		Version: wire.Version, LastInput: v.LastInput, LastReport: v.LastReport, Rejoin: v.Rejoin,
		Dead: wire.IDs[uint32](v.Dead), LastSettled: v.LastSettled, Evidence: v.Evidence,
	}
	if v.Input != nil {
		encoded.Input = v.Input.encode()
	}
	for _, report := range v.Reports {
		encoded.Reports = append(encoded.Reports, &wire.Report{Cycle: report.Cycle, Held: wire.IDs[uint32](report.Held)})
	}
	for _, settlement := range v.Settlements {
		encoded.Settlements = append(encoded.Settlements, &wire.Settlement{Cycle: settlement.Cycle, Counted: wire.IDs[uint32](settlement.Counted)})
	}
	return wire.Marshal(encoded)
}

func (in *Input) encode() *wire.Input {
	encoded := &wire.Input{Cycle: in.Cycle}
	for _, header := range in.Headers {
		encoded.Headers = append(encoded.Headers, header.Wire())
	}
	for _, rejoin := range in.Rejoins {
		encoded.Rejoins = append(encoded.Rejoins, &wire.Rejoin{Group: uint32(rejoin.Group), ExcludedFrom: rejoin.ExcludedFrom})
	}
	return encoded
}

// DecodeValue parses a value. CheckRecord and CheckDecision judge its content.
func DecodeValue(raw []byte) (*Value, error) {
	if len(raw) > MaxValueBytes {
		return nil, fmt.Errorf("a value has %d bytes; the limit is %d", len(raw), MaxValueBytes)
	}
	var encoded wire.Value
	if err := wire.Unmarshal(raw, &encoded, wire.MaxFields); err != nil {
		return nil, fmt.Errorf("a value cannot be parsed: %w", err)
	}
	if err := wire.CheckVersion("value", encoded.Version); err != nil {
		return nil, err
	}
	value := &Value{
		LastInput: encoded.LastInput, LastReport: encoded.LastReport, Rejoin: encoded.Rejoin,
		Dead: wire.IDs[topology.NodeID](encoded.Dead), LastSettled: encoded.LastSettled, Evidence: encoded.Evidence,
	}
	if encoded.Input != nil {
		var err error
		if value.Input, err = decodeInput(encoded.Input); err != nil {
			return nil, err
		}
	}
	for _, report := range encoded.Reports {
		value.Reports = append(value.Reports, Report{report.Cycle, wire.IDs[topology.GroupID](report.Held)})
	}
	for _, settlement := range encoded.Settlements {
		value.Settlements = append(value.Settlements, Settlement{settlement.Cycle, wire.IDs[topology.GroupID](settlement.Counted)})
	}
	// Padding would let one record outgrow the decision that must cite it.
	if !bytes.Equal(raw, value.Encode()) {
		return nil, errors.New("a value is not in its one allowed encoding")
	}
	return value, nil
}

func decodeInput(encoded *wire.Input) (*Input, error) {
	input := &Input{Cycle: encoded.Cycle, Headers: make([]Header, len(encoded.Headers))}
	for i, header := range encoded.Headers {
		var err error
		if input.Headers[i], err = DecodeHeader(header); err != nil {
			return nil, err
		}
	}
	for _, rejoin := range encoded.Rejoins {
		input.Rejoins = append(input.Rejoins, Rejoin{topology.GroupID(rejoin.Group), rejoin.ExcludedFrom})
	}
	return input, nil
}
