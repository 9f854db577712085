package blockcutter

import (
	"bytes"
	"math"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

// envelopes have the given sizes, without their framing, and all differ.
func envelopes(sizes []byte) [][]byte {
	list := make([][]byte, len(sizes))
	for i, size := range sizes {
		content := bytes.Repeat([]byte{byte(i)}, int(size))
		list[i] = msptest.Marshal(&common.Envelope{Payload: content[size/2:], Signature: content[:size/2]})
	}
	return list
}

func TestCut(t *testing.T) {
	for _, c := range []struct {
		name             string
		count, preferred uint32
		sizes            []byte
		want             []int
	}{
		{"nothing", 2, 100, nil, nil},
		{"by count", 2, 100, []byte{1, 1, 1, 1, 1}, []int{2, 2, 1}},
		{"exactly the preferred size", 9, 100, []byte{60, 40, 1}, []int{2, 1}},
		{"one byte more", 9, 100, []byte{60, 41, 1}, []int{1, 2}},
		{"a large envelope stands alone", 9, 100, []byte{1, 1, 101, 1, 1}, []int{2, 1, 2}},
		{"large ones first and last", 9, 100, []byte{200, 1, 200}, []int{1, 1, 1}},
		{"the widest limits", math.MaxUint32, math.MaxUint32, []byte{200, 200}, []int{2}},
	} {
		var got []int
		for _, batch := range Cut(envelopes(c.sizes), channelconfig.BatchSize{MaxMessageCount: c.count, PreferredMaxBytes: c.preferred}) {
			got = append(got, len(batch))
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: batches of %v; want %v", c.name, got, c.want)
		}
	}
}

// FuzzCut checks that nothing is lost or moved, and that each batch is as full as it may be.
func FuzzCut(f *testing.F) {
	f.Add([]byte{1, 200, 50, 50, 3, 3, 3, 3}, uint8(3), uint16(100))
	f.Add([]byte{0, 1}, uint8(0), uint16(0))
	f.Fuzz(func(t *testing.T, sizes []byte, count uint8, preferred uint16) {
		fits := func(batch []byte) bool {
			total := 0
			for _, size := range batch {
				total += int(size)
			}
			return len(batch) == 1 || len(batch) <= int(count) && total <= int(preferred)
		}
		list := envelopes(sizes)
		batches := Cut(list, channelconfig.BatchSize{MaxMessageCount: uint32(count), PreferredMaxBytes: uint32(preferred)})
		if !slices.EqualFunc(slices.Concat(batches...), list, bytes.Equal) {
			t.Fatal("the batches are not the envelopes in order")
		}
		for i, batch := range batches {
			n := len(batch)
			if n == 0 || cap(batch) != n || !fits(sizes[:n]) || n < len(sizes) && fits(sizes[:n+1]) {
				t.Fatalf("batch %d takes %d of %v", i, n, sizes)
			}
			sizes = sizes[n:]
		}
	})
}

func TestOnlyEndorsedTransactionsStandBeforeAChaincodeTransaction(t *testing.T) {
	withAction := func(action *peer.ChaincodeActionPayload) []byte {
		return msptest.Marshal(&peer.Transaction{Actions: []*peer.TransactionAction{{Payload: msptest.Marshal(action)}}})
	}
	chaincode := wrap(common.HeaderType_ENDORSER_TRANSACTION, withAction(&peer.ChaincodeActionPayload{Action: &peer.ChaincodeEndorsedAction{}}))
	for name, other := range map[string][]byte{
		"no data":            wrap(common.HeaderType_MESSAGE, nil),
		"no action":          wrap(common.HeaderType_ENDORSER_TRANSACTION, []byte{0x12, 0x04, 0x12, 0x02, 0x12, 0x00}),
		"no endorsed action": wrap(common.HeaderType_MESSAGE, withAction(&peer.ChaincodeActionPayload{ChaincodeProposalPayload: []byte("x")})),
	} {
		list := [][]byte{chaincode, chaincode, other, other, chaincode, chaincode}
		wantBatches(t, name+", under protocol 1", Cut(list, unbounded), 4, 2)
		wantBatches(t, name, CutV2(list, unbounded), 4, 2)
	}
}
