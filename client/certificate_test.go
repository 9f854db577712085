package client

import (
	"crypto/sha256"
	"encoding/hex"
	"os"
	"slices"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/chaintest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

func statement(purpose, channel string, content []byte) []byte {
	return protowire.AppendBytes(protowire.AppendString(protowire.AppendString(nil, "rcanopus/v1/"+purpose), channel), content)
}

func certify(c *chaintest.Chain, checkpoint *clientpb.Checkpoint, nodeIDs ...uint32) *clientpb.QuorumCertificate {
	var genesisHash []byte
	if c.Topology.Protocol() != topology.Protocol1 {
		genesisHash = chain.HeaderHash(c.Blocks[0].Header)
	}
	return certifyUnder(c, genesisHash, checkpoint, nodeIDs...)
}

func certifyUnder(c *chaintest.Chain, genesisHash []byte, checkpoint *clientpb.Checkpoint, nodeIDs ...uint32) *clientpb.QuorumCertificate {
	certificate, domain := &clientpb.QuorumCertificate{Checkpoint: msptest.Marshal(checkpoint), GenesisHash: genesisHash}, c.Current.ChannelID()
	if genesisHash != nil {
		domain += "/" + hex.EncodeToString(genesisHash)
	}
	for _, id := range nodeIDs {
		signature := c.Sign(c.Nodes[id-1], statement("checkpoint", domain, certificate.Checkpoint))
		certificate.Signatures = append(certificate.Signatures, &clientpb.NodeSignature{NodeId: id, Signature: signature})
	}
	return certificate
}

func TestCertificateProvesMembersAndTheActiveSet(t *testing.T) {
	c := chaintest.New(t, "3x1x1")
	for cycle, want := range map[uint64][]bool{3: {true, true, true}, 4: {true, false, false}, 8: {true, false, true}} {
		membership := must(trusting(c, 0).VerifyCertificate(certify(c, &clientpb.Checkpoint{Version: 1, Cycle: cycle, Height: 7, Standings: []*clientpb.Standing{
			{GroupId: 1}, {GroupId: 2, ExcludedFrom: 5}, {GroupId: 3, ExcludedFrom: 5, RejoinAt: 9},
		}}, 1, 3)))
		var active []bool
		for _, group := range membership.Groups {
			active = append(active, group.Active)
		}
		if !slices.Equal(active, want) || membership.Cycle != cycle || membership.Height != 7 || membership.Groups[2].Superleaves[0].Nodes[0].Name != "bg3-sl1-n1" {
			t.Errorf("after cycle %d: %+v", cycle, membership)
		}
	}
}

func TestCertificateNeedsTwoThirdsOfTheSuperleavesInForce(t *testing.T) {
	c := chainUnder(t, topology.Protocol1, "2x3x2")
	v, checkpoint := trusting(c, 0), &clientpb.Checkpoint{Version: 1, Height: 1}
	want := func(certificate *clientpb.QuorumCertificate, reason string) {
		t.Helper()
		_, err := v.VerifyCertificate(certificate)
		msptest.WantError(t, err, reason)
	}
	first := certify(c, checkpoint, 1, 3, 5, 8)
	want(first, "")
	want(nil, "holds no marshalled Checkpoint")
	want(certify(c, checkpoint, 1, 3, 5), "3 of the 6 superleaves have signed")
	want(certify(c, checkpoint, 1, 3, 5, 6), "the superleaf of node bg1-sl3-n2 signs twice")
	want(certify(c, &clientpb.Checkpoint{Version: 2}), "version 2")
	want(certify(chaintest.Of(t, c.Network, "other"), checkpoint, 1, 3, 5, 8), `for channel "demo": the signature does not match`)
	want(&clientpb.QuorumCertificate{Checkpoint: msptest.Marshal(&clientpb.Checkpoint{Version: 1, Height: 2}), Signatures: first.Signatures}, "does not match")

	c.RemoveFirstGroup()
	next := &clientpb.Checkpoint{Version: 1, Epoch: 1, Height: 2, LastConfig: 1}
	_, err := v.VerifyCertificate(certify(c, next, 7, 9))
	wantKind(t, err, ErrUnknownConfig, "names config block 1")
	msptest.WantError(t, v.Follow(c.Encoded(1)), "")
	want(certify(c, next, 7, 9), "")
	want(first, "")
	want(certify(c, next, 1, 3, 5, 8), "the config lists no node 1")
	want(certify(c, &clientpb.Checkpoint{Version: 1, Height: 2}, 1, 3, 5, 8), "the config in force there is that of block 1")
	v = trusting(c, 1)
	want(first, "older than the trusted config")
}

func chainUnder(t *testing.T, protocol topology.Protocol, shape string) *chaintest.Chain {
	network := must(netgen.Generate(netgen.Spec{Shape: must(netgen.ParseShape(shape)), Protocol: protocol}))
	return chaintest.Of(t, network, network.Channel)
}

func TestCertificateNamesTheGenesisBlockFromProtocol2On(t *testing.T) {
	c, first := chainUnder(t, topology.Protocol2, "2x1x1"), &clientpb.Checkpoint{Version: 1, Height: 1}
	own, other := chain.HeaderHash(c.Blocks[0].Header), make([]byte, sha256.Size)
	want := func(v *Verifier, certificate *clientpb.QuorumCertificate, reason string) {
		t.Helper()
		_, err := v.VerifyCertificate(certificate)
		msptest.WantError(t, err, reason)
	}
	relabelled := certifyUnder(c, other, first, 1, 2)
	relabelled.GenesisHash = own
	want(trusting(c, 0), certifyUnder(c, own, first, 1, 2), "")
	want(trusting(c, 0), certifyUnder(c, other, first, 1, 2), "the trusted one has "+hex.EncodeToString(own))
	want(trusting(c, 0), relabelled, "does not match")

	c.RemoveFirstGroup()
	next := &clientpb.Checkpoint{Version: 1, Epoch: 1, Height: 2, LastConfig: 1}
	want(trusting(c, 1), certifyUnder(c, own, next, 2), "")
	want(trusting(c, 1), certifyUnder(c, nil, next, 2), "does not name its genesis block")

	c = chainUnder(t, topology.Protocol1, "1x1x1")
	want(trusting(c, 0), certifyUnder(c, other, first, 1), "protocol 1")
}

// FuzzVerifyCertificate starts from a certificate by a real network.
func FuzzVerifyCertificate(f *testing.F) {
	v, encoded := must(NewVerifier(must(os.ReadFile("testdata/demo.block")))), must(os.ReadFile("testdata/quorum.certificate"))
	genuine := &clientpb.QuorumCertificate{}
	msptest.WantError(f, proto.Unmarshal(encoded, genuine), "")
	must(v.VerifyCertificate(genuine))
	f.Add(encoded)
	f.Fuzz(func(t *testing.T, encoded []byte) {
		certificate := &clientpb.QuorumCertificate{}
		if proto.Unmarshal(encoded, certificate) != nil {
			return
		}
		if _, err := v.VerifyCertificate(certificate); err == nil && !slices.Equal(certificate.Checkpoint, genuine.Checkpoint) {
			t.Fatalf("a changed checkpoint holds: %x", certificate.Checkpoint)
		}
	})
}
