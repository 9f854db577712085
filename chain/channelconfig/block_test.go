package channelconfig_test

import (
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

type signatures = []*common.MetadataSignature

var blockValue = chain.MetadataValue(0, []byte("cycle"))

func blockWith(list signatures) *common.Block {
	block := chain.NewBlock(1, []byte("previous"), [][]byte{[]byte("envelope")})
	chain.SetMetadata(block, 0, blockValue, list)
	return block
}

// signBlock names the signer by certificate, or by an identifier that is not 0.
func signBlock(tb testing.TB, node *netgen.Identity, identifier uint32) *common.MetadataSignature {
	header := chain.SignatureHeader(node.Signer.Serialize())
	signature := &common.MetadataSignature{SignatureHeader: header}
	if identifier != 0 {
		header = marshal(&common.IdentifierHeader{Identifier: identifier})
		signature = &common.MetadataSignature{IdentifierHeader: header}
	}
	signature.Signature = signPayload(tb, node.Signer, chain.SignedBytes(blockValue, header, blockWith(nil).Header)).Signature
	return signature
}

func TestVerifyBlockSignatures(t *testing.T) {
	f := newFixture(t)
	f = f.with(t, set("Orderer/Orderers", &common.Orderers{ConsenterMapping: []*common.Consenter{
		{Id: 7, MspId: f.Nodes[1].Org.MSPID, Identity: f.Nodes[1].Certificate},
	}}))
	first, second, byID := signBlock(t, f.Nodes[0], 0), signBlock(t, f.Nodes[1], 0), signBlock(t, f.Nodes[1], 7)
	renumbered := blockWith(signatures{first, second})
	renumbered.Header.Number++
	for _, c := range []struct {
		name  string
		under fixture
		block *common.Block
		want  string
	}{
		{"f+1 superleaves", f, blockWith(signatures{first, second}), ""},
		{"both forms", f, blockWith(signatures{first, byID}), ""},
		{"spare signatures", f, blockWith(signatures{signBlock(t, f.Client, 0), signBlock(t, f.Nodes[2], 8), first, second}), ""},
		{"unsigned", f, blockWith(nil), "nobody signed"},
		{"one superleaf", f, blockWith(signatures{first}), "not enough"},
		{"one node in both forms", f, blockWith(signatures{second, byID}), "not enough"},
		{"a client helps", f, blockWith(signatures{first, signBlock(t, f.Client, 0)}), "not enough"},
		{"another's identifier", f, blockWith(signatures{first, signBlock(t, f.Nodes[2], 7)}), "does not match"},
		{"an identifier before V3_0", f.with(t, enable("Capabilities", "V2_0")), blockWith(signatures{first, byID}), "not enough"},
		{"another header", f, renumbered, "does not match"},
		{"junk signature header", f, blockWith(signatures{first, second, {SignatureHeader: junk}}), "signature 2"},
		{"junk identifier header", f, blockWith(signatures{first, second, {IdentifierHeader: junk}}), "signature 2"},
		{"too many signatures", f, blockWith(slices.Repeat(signatures{first, second}, 513)), "1026 signatures"},
		{"no metadata", f, &common.Block{Header: renumbered.Header}, "missing or damaged"},
		{"no block", f, nil, "missing or damaged"},
		{"no policy", f.with(t, remove("Orderer/BlockValidation")), blockWith(signatures{first, second}), "no policy"},
	} {
		t.Run(c.name, func(t *testing.T) { wantError(t, c.under.config.VerifyBlockSignatures(c.block), c.want) })
	}
}

// FuzzBlockSignatures starts from one good signature, of which nothing can make two.
func FuzzBlockSignatures(f *testing.F) {
	network := newFixture(f)
	own := blockWith(signatures{signBlock(f, network.Nodes[0], 0)}).Metadata.Metadata[0]
	f.Add([]byte{})
	f.Add(marshal(&common.Metadata{Signatures: signatures{signBlock(f, network.Nodes[0], 0), signBlock(f, network.Nodes[0], 2)}}))
	f.Fuzz(func(t *testing.T, more []byte) {
		block := blockWith(nil)
		block.Metadata.Metadata[0] = slices.Concat(own, more)
		wantError(t, network.config.VerifyBlockSignatures(block), "does not meet policy")
	})
}
