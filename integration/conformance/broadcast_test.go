package conformance

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// change departs from a good envelope, before it is signed or after.
type change struct {
	draft    func(*fabrictest.Draft)
	envelope func(*common.Envelope)
}

func before(edit func(*fabrictest.Draft)) change { return change{draft: edit} }
func after(edit func(*common.Envelope)) change   { return change{envelope: edit} }

func inPayload(spoil func(*common.Payload)) change {
	return before(func(d *fabrictest.Draft) { d.Spoil = spoil })
}

func inHeader(edit func(*common.ChannelHeader)) change {
	return before(func(d *fabrictest.Draft) { edit(d.Header) })
}

func ofType(headerType common.HeaderType) change {
	return inHeader(func(h *common.ChannelHeader) { h.Type = int32(headerType) })
}

func dated(offset time.Duration) change {
	return inHeader(func(h *common.ChannelHeader) { h.Timestamp = timestamppb.New(time.Now().Add(offset)) })
}

func signedBy(signer chain.Signer) change {
	return before(func(d *fabrictest.Draft) { d.Signer = signer })
}

func (c change) apply(t *testing.T, draft *fabrictest.Draft) *common.Envelope {
	if c.draft != nil {
		c.draft(draft)
	}
	envelope := draft.Sign(t)
	if c.envelope != nil {
		c.envelope(envelope)
	}
	return envelope
}

type envelopeCase struct {
	name   string
	change change
	want   common.Status
}

var stranger = msptest.NewCA("stranger").Issue("user").As("Org1MSP")

// malformed is what Broadcast and Deliver refuse alike.
var malformed = []envelopeCase{
	{"empty envelope", after(func(e *common.Envelope) { e.Reset() }), badRequest},
	{"no payload", after(func(e *common.Envelope) { e.Payload = nil }), badRequest},
	{"unparsable payload", after(func(e *common.Envelope) { e.Payload = garbage }), badRequest},
	{"no header", inPayload(func(p *common.Payload) { p.Header = nil }), badRequest},
	{"no channel header", inPayload(func(p *common.Payload) { p.Header.ChannelHeader = nil }), badRequest},
	{"unparsable channel header", inPayload(func(p *common.Payload) { p.Header.ChannelHeader = garbage }), badRequest},
	{"unparsable signature header", inPayload(func(p *common.Payload) { p.Header.SignatureHeader = garbage }), badRequest},
	{"no signature header", inPayload(func(p *common.Payload) { p.Header.SignatureHeader = nil }), forbidden},
	{"unparsable creator", inPayload(func(p *common.Payload) {
		p.Header.SignatureHeader = msptest.Marshal(&common.SignatureHeader{Creator: garbage})
	}), forbidden},
	{"no signature", after(func(e *common.Envelope) { e.Signature = nil }), forbidden},
	{"unparsable signature", after(func(e *common.Envelope) { e.Signature = garbage }), forbidden},
	{"payload changed after signing", after(func(e *common.Envelope) { e.Payload = protowire.AppendVarint(append(e.Payload, 15<<3), 1) }), forbidden},
	{"foreign CA", signedBy(stranger), forbidden},
}

// ofSize signs until the signature, whose length varies, makes the size exact.
func (c *channel) ofSize(t *testing.T, size int) *common.Envelope {
	draft := c.draft()
	for {
		envelope := draft.Sign(t)
		missing := size - len(envelope.Payload) - len(envelope.Signature)
		if missing == 0 {
			return envelope
		}
		draft.Data = make([]byte, len(draft.Data)+missing)
	}
}

func TestBroadcast(t *testing.T) {
	onBoth(t, netgen.Spec{}, func(t *testing.T, s *subject) {
		c := s.join(t)
		noAction := msptest.Marshal(&peer.Transaction{Actions: []*peer.TransactionAction{{
			Header:  msptest.Marshal(&common.SignatureHeader{Creator: s.Client.Signer.Serialize(), Nonce: []byte("nonce")}),
			Payload: msptest.Marshal(&peer.ChaincodeActionPayload{ChaincodeProposalPayload: []byte("proposal")}),
		}}})
		for _, test := range slices.Concat(malformed, []envelopeCase{
			{"good", change{}, success},
			{"unknown channel", inHeader(func(h *common.ChannelHeader) { h.ChannelId = "other" }), badRequest},
			{"empty channel ID", inHeader(func(h *common.ChannelHeader) { h.ChannelId = "" }), badRequest},
			{"type CONFIG", ofType(common.HeaderType_CONFIG), badRequest},
			{"type ORDERER_TRANSACTION", ofType(4), badRequest},
			{"type CONFIG_UPDATE without an update", ofType(common.HeaderType_CONFIG_UPDATE), badRequest},
			{"type MESSAGE", ofType(common.HeaderType_MESSAGE), success},
			{"type DELIVER_SEEK_INFO", ofType(common.HeaderType_DELIVER_SEEK_INFO), success},
			{"type 99", ofType(99), success},
			{"member who is no writer", signedBy(s.Peer.Signer), forbidden},
			{"orderer", signedBy(s.Nodes[0].Signer), success},
			{"old timestamp", dated(-1000 * time.Hour), success},
			{"no timestamp or transaction ID", inHeader(func(h *common.ChannelHeader) { h.Timestamp, h.TxId = nil, "" }), success},
			{"any epoch and version", inHeader(func(h *common.ChannelHeader) { h.Epoch, h.Version = 7, 9 }), success},
			{"no data", before(func(d *fabrictest.Draft) { d.Data = nil }), success},
			{"no nonce", inPayload(func(p *common.Payload) { p.Header.SignatureHeader = chain.SignatureHeader(s.Client.Signer.Serialize()) }), success},
			{"oversized and unsigned", after(func(e *common.Envelope) {
				e.Payload, e.Signature = c.ofSize(t, 2*int(batchSize.AbsoluteMaxBytes)).Payload, nil
			}), badRequest},
			{"action that crashes peers", before(func(d *fabrictest.Draft) { d.Data = noAction }), differ(s, badRequest, success)},
		}) {
			t.Run(test.name, func(t *testing.T) { c.wantVerdict(t, test.change.apply(t, c.draft()), test.want) })
		}
		t.Run("size at the limit", func(t *testing.T) { c.wantVerdict(t, c.ofSize(t, int(batchSize.AbsoluteMaxBytes)), success) })
		t.Run("size above the limit", func(t *testing.T) { c.wantVerdict(t, c.ofSize(t, int(batchSize.AbsoluteMaxBytes)+1), badRequest) })
		t.Run("a refusal ends the stream", c.testRefusalEndsStream)
		t.Run("blocks", c.testBlocks)
		t.Run("duplicate", c.testDuplicate)
		// Last, as the stock orderer may put it in a block.
		t.Run("unknown field that stalls peers", func(t *testing.T) {
			envelope := c.transaction(t)
			envelope.ProtoReflect().SetUnknown([]byte{15 << 3, 1})
			c.client.Submit(t, envelope, differ(s, badRequest, success))
		})
	})
}

// wantVerdict checks the status, and that the envelope is ordered if and only if it is SUCCESS.
func (c *channel) wantVerdict(t *testing.T, envelope *common.Envelope, want common.Status) (reason string) {
	t.Helper()
	if reason = c.client.Submit(t, envelope, want); want == success {
		c.wantOrdered(t, envelope)
	} else {
		c.order(t)
	}
	return reason
}

func (c *channel) testRefusalEndsStream(t *testing.T) {
	good := []*common.Envelope{c.transaction(t), c.transaction(t)}
	answers, err := c.client.Broadcast(fabrictest.Context(t), good[0], good[1], signedBy(stranger).apply(t, c.draft()), c.transaction(t))
	fabrictest.Must(t, err)
	if len(answers) != 3 || answers[0].Status != success || answers[1].Status != success || answers[2].Status != forbidden {
		t.Fatalf("got %v; want two successes and a refusal", answers)
	}
	c.wantOrdered(t, good...)
	c.order(t)
}

func (c *channel) testBlocks(t *testing.T) {
	previous := c.order(t)
	var envelopes []*common.Envelope
	for i := range 200 {
		envelopes = append(envelopes, c.ofSize(t, map[int]int{0: 40_000, 1: 40_000, 2: 40_000, 30: 150_000}[i%50]+2000))
	}
	answers, err := c.client.Broadcast(fabrictest.Context(t), envelopes...)
	fabrictest.Must(t, err)
	if len(answers) != len(envelopes) || answers[len(answers)-1].Status != success {
		t.Fatalf("got %d answers, ending with %v", len(answers), answers[len(answers)-1])
	}
	config := c.parsedConfig(t)
	for _, block := range c.wantOrdered(t, envelopes...) {
		fabrictest.Must(t, chain.CheckBlock(block))
		fabrictest.Must(t, config.VerifyBlockSignatures(block))
		wantLastConfig(t, block, 0)
		if !bytes.Equal(block.Header.PreviousHash, chain.HeaderHash(previous.Header)) {
			t.Fatalf("block %d does not name its predecessor", block.Header.Number)
		}
		previous = block
		size, count := 0, len(block.Data.Data)
		for _, raw := range block.Data.Data {
			size += chain.EnvelopeSize(raw)
		}
		if count > int(batchSize.MaxMessageCount) || count > 1 && size > int(batchSize.PreferredMaxBytes) {
			t.Fatalf("block %d has %d envelopes of %d bytes", block.Header.Number, count, size)
		}
	}
}

func wantLastConfig(t *testing.T, block *common.Block, want uint64) {
	t.Helper()
	signed, _, err := chain.ReadMetadata(block)
	fabrictest.Must(t, err)
	var slot common.Metadata
	var unsigned common.LastConfig
	fabrictest.Must(t, proto.Unmarshal(block.Metadata.Metadata[1], &slot))
	fabrictest.Must(t, proto.Unmarshal(slot.Value, &unsigned))
	if signed != want || unsigned.Index != want {
		t.Fatalf("block %d names %d and %d as its last config block; want %d", block.Header.Number, signed, unsigned.Index, want)
	}
}

func (c *channel) testDuplicate(t *testing.T) {
	envelope := c.transaction(t)
	c.wantVerdict(t, envelope, success)
	if c.client.Submit(t, envelope, success); c.stock {
		c.wantOrdered(t, envelope)
	}
	c.order(t)
}
