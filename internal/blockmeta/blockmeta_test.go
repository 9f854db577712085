package blockmeta

import (
	"bytes"
	"errors"
	"reflect"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/merkle"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

var sample = Metadata{Cycle: 0x0102030405060708, Root: merkle.Hash([]byte("a Merkle root of thirty-two byte")), Checkpoint: []byte("checkpoint")}

// version1 is in ledgers for ever: never change it.
const version1 = "RCNP\x01" + "\x01\x02\x03\x04\x05\x06\x07\x08" + "a Merkle root of thirty-two byte" + "checkpoint"

func TestVersion1IsWrittenAndReadFromABlock(t *testing.T) {
	if encoded := sample.Encode(); string(encoded) != version1 {
		t.Fatalf("encoded as %q", encoded)
	}
	block := chain.NewBlock(3, nil, nil)
	chain.SetMetadata(block, 2, chain.MetadataValue(2, []byte(version1)), nil)
	if read, err := Read(block); err != nil || !reflect.DeepEqual(read, sample) {
		t.Fatalf("read as %+v, %v", read, err)
	}
}

// A node takes a foreign block for the start of its own chain, so damage and later versions must not pass for one.
func TestOnlyMetadataWithoutTheMagicIsForeign(t *testing.T) {
	for _, foreign := range []string{"", "RCN", "\x0a\x03\x01\x02\x03\x10\x04"} {
		if _, err := Decode([]byte(foreign)); !errors.Is(err, ErrForeign) {
			t.Fatalf("%q: got %v", foreign, err)
		}
	}
	for size := len(magic); size < fixedSize; size++ {
		_, err := Decode([]byte(version1[:size]))
		msptest.WantError(t, err, "needs 45")
	}
	_, err := Decode([]byte("RCNP\x02"))
	msptest.WantError(t, err, "has version 2 and this program reads version 1; upgrade it")
}

func TestBlockWithoutMetadataIsAnError(t *testing.T) {
	if read, err := Read(&common.Block{}); err == nil {
		t.Fatalf("read as %+v", read)
	}
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{version1, version1[:fixedSize], version1[:fixedSize-1], "RCNP\x02"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		if metadata, err := Decode(encoded); err == nil && !bytes.Equal(metadata.Encode(), encoded) {
			t.Fatalf("%q came back as %q", encoded, metadata.Encode())
		}
	})
}
