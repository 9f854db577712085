package chain

import (
	"bytes"
	"encoding/hex"
	"math"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/fabricwire"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

// The expected values are what Fabric 3.1.5 computes.
func TestHashesEqualFabrics(t *testing.T) {
	for _, c := range []struct {
		header    *common.BlockHeader
		der, hash string
	}{
		{&common.BlockHeader{}, "300702010004000400", "1d1c288c6851505be0b47a0f8e7dfb91ab2abe6ad71cef63a3791d14588d1d0e"},
		{&common.BlockHeader{Number: 128, PreviousHash: []byte("previous"), DataHash: []byte("data")}, "301402020080040870726576696f7573040464617461", "d34be47165dc972ad76100e24b80162e4be7b110daa83d571cb623adcfe1f6fb"},
		{&common.BlockHeader{Number: math.MaxUint64, DataHash: []byte{0}}, "3010020900ffffffffffffffff0400040100", "1e2a821047663f2e771ab53edbe1f753e138fa86eeef2b3885dc3207f3bf0b0b"},
	} {
		if der, hash := hex.EncodeToString(fabricwire.HeaderBytes(c.header)), hex.EncodeToString(HeaderHash(c.header)); der != c.der || hash != c.hash {
			t.Errorf("header %v is %s, with hash %s", c.header, der, hash)
		}
	}
	const want = "cef84b0562cfde61110d8acfe6f6ae47201cd36b8ac7c7665ab9a937926899a2"
	if got := hex.EncodeToString(DataHash([][]byte{[]byte("\n\x01a\x12\x01b"), []byte("\n\x01c\x12\x01d")})); got != want {
		t.Errorf("data hash %s", got)
	}
}

func TestMetadata(t *testing.T) {
	block := NewBlock(7, nil, [][]byte{{1}})
	block.Metadata.Metadata[common.BlockMetadataIndex_TRANSACTIONS_FILTER] = []byte("kept")
	shared := block.Metadata
	signature := &common.MetadataSignature{SignatureHeader: SignatureHeader([]byte("me")), Signature: []byte("signature")}
	value := MetadataValue(3, []byte("ours"))
	SetMetadata(block, 3, value, []*common.MetadataSignature{signature})

	if lastConfig, ours, err := ReadMetadata(block); lastConfig != 3 || string(ours) != "ours" || err != nil {
		t.Errorf("read %d, %q, %v", lastConfig, ours, err)
	}
	want := &common.BlockMetadata{Metadata: [][]byte{
		msptest.Marshal(&common.Metadata{Value: value, Signatures: []*common.MetadataSignature{signature}}),
		msptest.Marshal(&common.Metadata{Value: msptest.Marshal(&common.LastConfig{Index: 3})}),
		[]byte("kept"), nil, nil,
	}}
	if !proto.Equal(block.Metadata, want) {
		t.Errorf("slots %v", block.Metadata)
	}
	if shared.Metadata[0] != nil {
		t.Error("the old metadata, which a copy of the block may share, has changed")
	}
}

func TestReadMetadata(t *testing.T) {
	holding := func(value []byte) []byte { return msptest.Marshal(&common.Metadata{Value: value}) }
	for _, c := range []struct {
		number uint64
		slot   []byte
		want   string
	}{
		{0, nil, ""},
		{1, holding(MetadataValue(0, nil)), ""},
		{1, holding(MetadataValue(1, nil)), ""},
		{1, nil, "does not name its last config"},
		{1, holding(MetadataValue(2, nil)), "the later block 2"},
		{1, []byte{0xff}, "malformed signature metadata"},
		{1, holding([]byte{0xff}), "malformed orderer metadata"},
	} {
		block := NewBlock(c.number, nil, nil)
		block.Metadata.Metadata[0] = c.slot
		_, _, err := ReadMetadata(block)
		msptest.WantError(t, err, c.want)
	}
}

func TestCheckBlock(t *testing.T) {
	for want, damage := range map[string]func(*common.Block){
		"":                     func(*common.Block) {},
		"no header":            func(b *common.Block) { b.Header = nil },
		"holds no transaction": func(b *common.Block) { b.Data = nil },
		"4 metadata slots":     func(b *common.Block) { b.Metadata.Metadata = b.Metadata.Metadata[:4] },
		"0 metadata slots":     func(b *common.Block) { b.Metadata = nil },
		"do not match":         func(b *common.Block) { b.Data.Data[0][0]++ },
	} {
		block := NewBlock(1, nil, [][]byte{transaction(common.HeaderType_MESSAGE, "a", "n", "data", "s")})
		damage(block)
		msptest.WantError(t, CheckBlock(block), want)
	}
	msptest.WantError(t, CheckBlock(nil), "no header")
}

func TestIsConfigBlock(t *testing.T) {
	config, update := transaction(common.HeaderType_CONFIG, "a", "n", "", "s"), transaction(common.HeaderType_CONFIG_UPDATE, "a", "n", "", "s")
	if !IsConfigBlock(NewBlock(0, nil, [][]byte{config})) {
		t.Error("a config block is not one")
	}
	for _, envelopes := range [][][]byte{nil, {update}, {config, config}, {config[:len(config)-1]}} {
		if IsConfigBlock(NewBlock(0, nil, envelopes)) {
			t.Errorf("%q make a config block", envelopes)
		}
	}
}

func FuzzReadMetadata(f *testing.F) {
	block := NewBlock(7, nil, [][]byte{{1}})
	SetMetadata(block, 3, MetadataValue(3, []byte("ours")), nil)
	f.Add(msptest.Marshal(block))
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, raw []byte) {
		var block common.Block
		if proto.Unmarshal(raw, &block) != nil {
			return
		}
		lastConfig, ours, err := ReadMetadata(&block)
		if err != nil {
			return
		}
		SetMetadata(&block, lastConfig, MetadataValue(lastConfig, ours), nil)
		index, again, err := ReadMetadata(&block)
		if err != nil || index != lastConfig || index > block.GetHeader().GetNumber() || !bytes.Equal(again, ours) {
			t.Errorf("%d, %q became %d, %q, %v", lastConfig, ours, index, again, err)
		}
	})
}
