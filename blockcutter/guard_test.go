package blockcutter

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/endorsedtest"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

var unbounded = channelconfig.BatchSize{MaxMessageCount: math.MaxUint32, PreferredMaxBytes: math.MaxUint32}

func wrap(headerType common.HeaderType, data []byte) []byte {
	header := &common.Header{ChannelHeader: msptest.Marshal(&common.ChannelHeader{Type: int32(headerType)})}
	return msptest.Marshal(&common.Envelope{Payload: msptest.Marshal(&common.Payload{Header: header, Data: data})})
}

func endorser(data []byte) []byte { return wrap(common.HeaderType_ENDORSER_TRANSACTION, data) }

func writes(namespace, collection string, keys ...string) []byte {
	return endorser(endorsedtest.Writing(endorsedtest.Keys{Namespace: namespace, Collection: collection, Values: keys}))
}

func writesMetadata(namespace, collection string, keys ...string) []byte {
	return endorser(endorsedtest.Writing(endorsedtest.Keys{Namespace: namespace, Collection: collection, Metadata: keys}))
}

func wantBatches(t *testing.T, name string, batches [][][]byte, want ...int) {
	t.Helper()
	var got []int
	for _, batch := range batches {
		got = append(got, len(batch))
	}
	if !slices.Equal(got, want) {
		t.Errorf("%s: the batches have %v envelopes; want %v", name, got, want)
	}
}

func TestWhatDoesNotDecodeStandsBeforeNoChaincodeTransaction(t *testing.T) {
	sound := writes("cc", "", "k")
	for name, data := range endorsedtest.Undecodable() {
		message := wrap(common.HeaderType_MESSAGE, endorsedtest.Writing(endorsedtest.Keys{}))
		list := [][]byte{sound, endorser(data), endorser(data), message, sound, sound}
		wantBatches(t, name, CutV2(list, unbounded), 4, 2)
		wantBatches(t, name+", under protocol 1", Cut(list, unbounded), 6)
	}
}

func TestMetadataWriteStandsBeforeNoWriteOfItsKey(t *testing.T) {
	metadata, value, other := writesMetadata("cc", "", "j", "k"), writes("cc", "", "a", "k", "z"), writes("cc", "", "other")
	message := wrap(common.HeaderType_MESSAGE, endorsedtest.Writing(endorsedtest.Keys{Namespace: "cc", Metadata: []string{"k"}}))
	both := endorser(endorsedtest.Writing(endorsedtest.Keys{Namespace: "cc", Values: []string{"v"}, Metadata: []string{"k"}}))
	long := strings.Repeat("n", maxNameBytes)
	many := make([]string, maxMetadataKeys)
	for i := range many {
		many[i] = fmt.Sprint(i)
	}
	for _, c := range []struct {
		name string
		list [][]byte
		want []int
	}{
		{"a public key", [][]byte{metadata, other, value, value}, []int{2, 2}},
		{"a hashed key", [][]byte{writesMetadata("cc", "c", "k"), writes("cc", "c", "k")}, []int{1, 1}},
		{"metadata each time", [][]byte{metadata, metadata, metadata}, []int{1, 1, 1}},
		{"metadata under another header type", [][]byte{message, value}, []int{1, 1}},
		{"no chaincode transaction follows", [][]byte{metadata, message}, []int{2}},
		{"the value first", [][]byte{value, value, metadata}, []int{3}},
		{"a value beside metadata", [][]byte{both, writes("cc", "", "v")}, []int{2}},
		{"another namespace", [][]byte{metadata, writes("dd", "", "k")}, []int{2}},
		{"another collection", [][]byte{metadata, writesMetadata("cc", "c", "k"), writes("cc", "d", "k")}, []int{3}},
		{"long names", [][]byte{writesMetadata(long+"a", long+"a", "k"), writes(long+"b", long+"b", "k")}, []int{1, 1}},
		{"nearly too many keys", [][]byte{writesMetadata("cc", "", many[1:]...), other}, []int{2}},
		{"too many keys", [][]byte{writesMetadata("cc", "", many...), other, other}, []int{1, 2}},
	} {
		wantBatches(t, c.name, CutV2(c.list, unbounded), c.want...)
		wantBatches(t, c.name+", under protocol 1", Cut(c.list, unbounded), len(c.list))
	}
	two := channelconfig.BatchSize{MaxMessageCount: 2, PreferredMaxBytes: math.MaxUint32}
	wantBatches(t, "a full batch between them", CutV2([][]byte{metadata, other, other, value, metadata, value}, two), 2, 2, 1, 1)
}

// usualBatch has transactions that write four keys each, behind one that writes metadata.
func usualBatch(count int) [][]byte {
	list := [][]byte{writesMetadata("cc", "", "owner")}
	for i := range count - 1 {
		key := fmt.Sprintf("%064d", i)
		list = append(list, writes("cc", []string{"", "collection"}[i%2], key+"a", key+"b", key+"c", key+"d"))
	}
	return list
}

func TestOnlyMetadataWritesAllocate(t *testing.T) {
	list := usualBatch(100)
	allocations := func(list [][]byte) float64 { return testing.AllocsPerRun(10, func() { CutV2(list, unbounded) }) }
	if one, all := allocations(list[:1]), allocations(list); all > one {
		t.Errorf("%d envelopes take %v allocations, and the first alone %v", len(list), all, one)
	}
}

func BenchmarkCut(b *testing.B) {
	list := usualBatch(1000)
	for i, cut := range []func([][]byte, channelconfig.BatchSize) [][][]byte{Cut, CutV2} {
		b.Run(fmt.Sprintf("protocol %d", i+1), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				cut(list, unbounded)
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*len(list)), "ns/envelope")
		})
	}
}
