package compose

import (
	"context"
	"crypto/tls"
	"fmt"
	"os"
	"strings"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/envelope"
)

// joinProposal is what "peer channel join" sends: a call of a system chaincode, by the peer's admin.
func joinProposal(folder *devnet.Folder) (*peer.SignedProposal, error) {
	admin, err := folder.Signer(folder.Manifest.Admin)
	if err != nil {
		return nil, err
	}
	genesis, err := os.ReadFile(folder.Path(folder.Manifest.Genesis))
	if err != nil {
		return nil, err
	}
	// A proposal has the header of a transaction, with the chaincode's name added.
	transaction, err := envelope.New(admin, common.HeaderType_ENDORSER_TRANSACTION, "", nil)
	if err != nil {
		return nil, err
	}
	var payload common.Payload
	var header common.ChannelHeader
	if err := proto.Unmarshal(transaction.Payload, &payload); err != nil {
		return nil, err
	}
	if err := proto.Unmarshal(payload.Header.ChannelHeader, &header); err != nil {
		return nil, err
	}
	encode := func(message proto.Message) (raw []byte) {
		if err == nil {
			raw, err = proto.Marshal(message)
		}
		return raw
	}
	chaincode := &peer.ChaincodeID{Name: "cscc"}
	header.Extension = encode(&peer.ChaincodeHeaderExtension{ChaincodeId: chaincode})
	payload.Header.ChannelHeader = encode(&header)
	call := &peer.ChaincodeSpec{ChaincodeId: chaincode, Input: &peer.ChaincodeInput{Args: [][]byte{[]byte("JoinChain"), genesis}}}
	proposal := encode(&peer.Proposal{
		Header:  encode(payload.Header),
		Payload: encode(&peer.ChaincodeProposalPayload{Input: encode(&peer.ChaincodeInvocationSpec{ChaincodeSpec: call})}),
	})
	if err != nil {
		return nil, err
	}
	signature, err := admin.Sign(proposal)
	return &peer.SignedProposal{ProposalBytes: proposal, Signature: signature}, err
}

// propose succeeds too if the peer has the channel already.
func propose(ctx context.Context, address string, config *tls.Config, join *peer.SignedProposal) error {
	conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(credentials.NewTLS(config)), grpc.WithNoProxy())
	if err != nil {
		return err
	}
	defer conn.Close()
	reply, err := peer.NewEndorserClient(conn).ProcessProposal(ctx, join)
	if err != nil {
		return err
	}
	response := reply.GetResponse()
	if response.GetStatus() == int32(common.Status_SUCCESS) || strings.Contains(response.GetMessage(), "already exists with state [ACTIVE]") {
		return nil
	}
	return fmt.Errorf("it does not join, and must be a Fabric 3 peer: %d %.500q", response.GetStatus(), response.GetMessage())
}
