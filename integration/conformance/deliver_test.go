package conformance

import (
	"slices"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

var (
	oldest     = &orderer.SeekPosition{Type: &orderer.SeekPosition_Oldest{Oldest: &orderer.SeekOldest{}}}
	newest     = &orderer.SeekPosition{Type: &orderer.SeekPosition_Newest{Newest: &orderer.SeekNewest{}}}
	nextCommit = &orderer.SeekPosition{Type: &orderer.SeekPosition_NextCommit{NextCommit: &orderer.SeekNextCommit{}}}
)

func TestDeliver(t *testing.T) {
	onBoth(t, netgen.Spec{}, func(t *testing.T, s *subject) {
		c := s.join(t)
		c.reconfigure(t, fabrictest.SetBatchTimeout("21ms"))
		c.order(t)
		t.Run("envelopes", c.testSeekEnvelopes)
		t.Run("ranges", c.testRanges)
		t.Run("headers only", c.testHeadersOnly)
		t.Run("seek after seek", c.testSeekAfterSeek)
		t.Run("waiting", c.testWaiting)
	})
}

func (c *channel) testSeekEnvelopes(t *testing.T) {
	for _, test := range slices.Concat(malformed, []envelopeCase{
		{"good", change{}, success},
		{"peer", signedBy(c.Peer.Signer), success},
		{"any header type", ofType(common.HeaderType_CONFIG), success},
		{"unparsable SeekInfo", before(func(d *fabrictest.Draft) { d.Data = garbage }), badRequest},
		{"no timestamp", inHeader(func(h *common.ChannelHeader) { h.Timestamp = nil }), badRequest},
		{"10 minutes old", dated(-10 * time.Minute), success},
		{"20 minutes old", dated(-20 * time.Minute), badRequest},
		{"10 minutes ahead", dated(10 * time.Minute), success},
		{"20 minutes ahead", dated(20 * time.Minute), badRequest},
		{"no TLS hash", inHeader(func(h *common.ChannelHeader) { h.TlsCertHash = nil }), badRequest},
		{"another's TLS hash", inHeader(func(h *common.ChannelHeader) { h.TlsCertHash = make([]byte, 32) }), badRequest},
		{"unknown channel", inHeader(func(h *common.ChannelHeader) { h.ChannelId = "other" }), notFound},
		{"empty channel ID", inHeader(func(h *common.ChannelHeader) { h.ChannelId = "" }), notFound},
	}) {
		t.Run(test.name, func(t *testing.T) {
			seek := test.change.apply(t, c.client.SeekDraft(c.Client.Signer, c.name, &orderer.SeekInfo{Start: oldest, Stop: oldest}))
			c.client.Deliver(t, seek).Want(t, map[common.Status]int{success: 1}[test.want], test.want)
		})
	}
}

// testRanges runs at height 4.
func (c *channel) testRanges(t *testing.T) {
	const wait, fail = orderer.SeekInfo_BLOCK_UNTIL_READY, orderer.SeekInfo_FAIL_IF_NOT_READY
	at := fabrictest.At
	for _, test := range []struct {
		name        string
		start, stop *orderer.SeekPosition
		behavior    orderer.SeekInfo_SeekBehavior
		blocks      []uint64
		want        common.Status
	}{
		{"everything", oldest, newest, wait, []uint64{0, 1, 2, 3}, success},
		{"newest", newest, newest, wait, []uint64{3}, success},
		{"by number", at(1), at(2), wait, []uint64{1, 2}, success},
		{"stop oldest is the start", at(2), oldest, wait, []uint64{2}, success},
		{"no start", nil, newest, wait, nil, badRequest},
		{"no stop", oldest, nil, wait, nil, badRequest},
		{"start names nothing", &orderer.SeekPosition{}, newest, wait, nil, notFound},
		{"stop names nothing", oldest, &orderer.SeekPosition{}, wait, []uint64{0}, success},
		{"start above stop", at(2), at(1), wait, nil, badRequest},
		{"newest above stop", newest, at(1), wait, nil, badRequest},
		{"start above the height", at(5), at(9), wait, nil, notFound},
		{"start above the height and the stop", at(9), at(5), wait, nil, notFound},
		{"range not complete", at(2), at(9), fail, []uint64{2, 3}, notFound},
		{"start not ready", at(4), at(4), fail, nil, notFound},
		{"next commit not ready", nextCommit, at(9), fail, nil, notFound},
		{"stop next commit is not honoured", at(2), nextCommit, fail, []uint64{2, 3}, notFound},
	} {
		t.Run(test.name, func(t *testing.T) {
			info := &orderer.SeekInfo{Start: test.start, Stop: test.stop, Behavior: test.behavior}
			for i, block := range c.client.Seek(t, c.Client.Signer, c.name, info).Want(t, len(test.blocks), test.want) {
				if block.Header.Number != test.blocks[i] {
					t.Errorf("got block %d in place of %d", block.Header.Number, test.blocks[i])
				}
			}
		})
	}
}

func (c *channel) testHeadersOnly(t *testing.T) {
	info := &orderer.SeekInfo{Start: oldest, Stop: newest}
	want := c.client.Seek(t, c.Client.Signer, c.name, info).Want(t, 4, success)
	want[1].Data, want[3].Data = nil, nil // the config blocks come whole
	info.ContentType = orderer.SeekInfo_HEADER_WITH_SIG
	for i, block := range c.client.Seek(t, c.Client.Signer, c.name, info).Want(t, 4, success) {
		if !proto.Equal(block, want[i]) {
			t.Errorf("block %d came with %d envelopes, or changed; want %d", i, len(block.GetData().GetData()), len(want[i].GetData().GetData()))
		}
	}
}

func (c *channel) testSeekAfterSeek(t *testing.T) {
	info := &orderer.SeekInfo{Start: oldest, Stop: oldest}
	delivery := c.client.Seek(t, c.Client.Signer, c.name, info)
	delivery.Want(t, 1, success)
	fabrictest.Must(t, delivery.Send(c.client.SeekDraft(c.Peer.Signer, c.name, info).Sign(t)))
	delivery.Want(t, 1, success)
	fabrictest.Must(t, delivery.Send(c.client.SeekDraft(stranger, c.name, info).Sign(t)))
	delivery.Want(t, 0, forbidden)
}

func (c *channel) testWaiting(t *testing.T) {
	delivery := c.client.Seek(t, c.Client.Signer, c.name, &orderer.SeekInfo{Start: fabrictest.At(c.next - 1), Stop: fabrictest.At(c.next + 1)})
	delivery.Block(t)
	for range 2 {
		if want := c.order(t); !proto.Equal(delivery.Block(t), want) {
			t.Fatalf("the open seek did not get block %d", want.Header.Number)
		}
	}
	delivery.Want(t, 0, success)
}
