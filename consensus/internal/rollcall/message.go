package rollcall

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// A message is version (1) | kind (1) | the call's ID (8) | body. Integers are big-endian.
const (
	version   = 1
	headBytes = 10

	standingBytes, sequenceBytes = 21, 8
	// maxRefusalBytes bounds the reason that a node gives for a refusal.
	maxRefusalBytes = 1 << 10
)

type kind byte

const (
	// kindQuestion has no body, and kindStanding answers it: protocol (4) | change (8) | birth (8) | duty (1).
	kindQuestion kind = iota + 1
	kindStanding
	// kindRequest is config sequence (8) | CONFIG envelope. Its answer is a signature, or the text of a refusal.
	kindRequest
	kindApproval
	kindRefusal
)

type message struct {
	kind kind
	call uint64
	body []byte
}

func (m message) encode() []byte {
	return append(binary.BigEndian.AppendUint64([]byte{version, byte(m.kind)}, m.call), m.body...)
}

// decode copies nothing, and passes only a body of a size that suits its kind.
func decode(raw []byte) (message, error) {
	if len(raw) < headBytes || raw[0] != version {
		return message{}, errors.New("a roll call's message is cut short, or of another version")
	}
	m := message{kind(raw[1]), binary.BigEndian.Uint64(raw[2:]), raw[headBytes:]}
	fits := false
	switch size := len(m.body); m.kind {
	case kindQuestion:
		fits = size == 0
	case kindStanding:
		fits = size == standingBytes && Duty(m.body[standingBytes-1]) <= lastDuty
	case kindRequest:
		fits = size > sequenceBytes
	case kindApproval:
		fits = size <= wire.MaxSignatureBytes
	case kindRefusal:
		fits = size <= maxRefusalBytes
	}
	if !fits {
		return message{}, fmt.Errorf("a roll call's message of kind %d has a malformed body of %d bytes", m.kind, len(m.body))
	}
	return m, nil
}

// Duty is what a node has yet to do for the last change of members.
type Duty byte

// The duties.
const (
	Finished Duty = iota
	// AwaitsVote is a member that has no vote in its superleaf's log.
	AwaitsVote
	// AwaitsLeavers is a member whose log has not settled without the nodes that left.
	AwaitsLeavers
	// KeepsVote is a leaver whose superleaf has not said that it can do without it.
	KeepsVote
	// HandsOn is a leaver whose superleaf has left too, and may hold transactions that the members lack.
	HandsOn

	lastDuty = HandsOn
)

func (d Duty) String() string {
	return [...]string{
		Finished:      "has finished",
		AwaitsVote:    "does not vote in its superleaf yet",
		AwaitsLeavers: "has a log that has not settled on its superleaf's new nodes",
		KeepsVote:     "has left, but its superleaf may still need its vote or its log",
		HandsOn:       "has left, but still hands on transactions",
	}[d]
}

// standing is what a node says of itself. None of it is proof.
type standing struct {
	// protocol is the newest that it runs.
	protocol topology.Protocol
	// change names the last change of members that it knows of, which duty is about.
	change uint64
	duty   Duty
	// birth is that of its superleaf's log, or 0.
	birth uint64
}

func (s standing) encode() []byte {
	body := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(nil, uint32(s.protocol)), s.change)
	return append(binary.BigEndian.AppendUint64(body, s.birth), byte(s.duty))
}

func decodeStanding(body []byte) standing {
	return standing{
		protocol: topology.Protocol(binary.BigEndian.Uint32(body)), change: binary.BigEndian.Uint64(body[4:]),
		birth: binary.BigEndian.Uint64(body[12:]), duty: Duty(body[20]),
	}
}
