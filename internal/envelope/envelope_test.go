package envelope

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/msp"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newNetwork(t *testing.T) *netgen.Network {
	t.Helper()
	network, err := netgen.Generate(netgen.Spec{Shape: [][]int{{1}}})
	must(t, err)
	return network
}

func TestEnvelopeIsAsFabricWantsIt(t *testing.T) {
	client := newNetwork(t).Client
	nonces := map[string]bool{}
	for range 2 {
		signed, err := New(client.Signer, common.HeaderType_MESSAGE, "demo", []byte("data"))
		must(t, err)
		must(t, msp.Verify(client.Key.Public(), signed.Payload, signed.Signature))

		var payload common.Payload
		var channel common.ChannelHeader
		var signature common.SignatureHeader
		must(t, proto.Unmarshal(signed.Payload, &payload))
		must(t, proto.Unmarshal(payload.Header.ChannelHeader, &channel))
		must(t, proto.Unmarshal(payload.Header.SignatureHeader, &signature))
		if string(payload.Data) != "data" || channel.ChannelId != "demo" || channel.Type != int32(common.HeaderType_MESSAGE) || !channel.Timestamp.IsValid() {
			t.Errorf("the header is %v and the data %q", &channel, payload.Data)
		}
		if !bytes.Equal(signature.Creator, client.Signer.Serialize()) || len(signature.Nonce) != 24 || nonces[string(signature.Nonce)] {
			t.Errorf("want the client and a fresh nonce, got %v", &signature)
		}
		nonces[string(signature.Nonce)] = true
		if wanted := fmt.Sprintf("%x", sha256.Sum256(slices.Concat(signature.Nonce, signature.Creator))); channel.TxId != wanted {
			t.Errorf("the transaction ID is %s, want %s", channel.TxId, wanted)
		}
	}
}

var errNoToken = errors.New("no token")

type failingSigner struct{ chain.Signer }

func (failingSigner) Sign([]byte) ([]byte, error) { return nil, errNoToken }

func TestFailuresAreReported(t *testing.T) {
	signer := newNetwork(t).Client.Signer
	if _, err := New(failingSigner{signer}, common.HeaderType_MESSAGE, "demo", nil); !errors.Is(err, errNoToken) {
		t.Errorf("with a signer that fails: %v", err)
	}
	if _, err := New(signer, common.HeaderType_MESSAGE, "\xff", nil); err == nil {
		t.Error("a channel name that is not UTF-8 was encoded")
	}
}
