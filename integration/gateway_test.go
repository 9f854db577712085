package integration

import (
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/gateway"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/envelope"
)

// dial connects to one of the test's servers as the application's client.
func (n *network) dial(address string) *grpc.ClientConn {
	n.tb.Helper()
	tlsConfig, err := n.TLSConfig(n.Manifest.Client)
	must(n.tb, err)
	conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(credentials.NewTLS(tlsConfig)), grpc.WithNoProxy())
	must(n.tb, err)
	n.tb.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (n *network) marshal(message proto.Message) []byte {
	n.tb.Helper()
	raw, err := proto.Marshal(message)
	must(n.tb, err)
	return raw
}

func (n *network) sign(signer chain.Signer, message []byte) []byte {
	n.tb.Helper()
	signature, err := signer.Sign(message)
	must(n.tb, err)
	return signature
}

// submit appends text to a key as the Fabric SDKs do, through the peer's
// Gateway. On a BFT channel that sends the transaction to every orderer.
func (p *stockPeer) submit(key, text string) {
	p.tb.Helper()
	signer, err := p.Signer(p.Manifest.Client)
	must(p.tb, err)
	id, transaction := p.endorse(signer, key, text)
	_, err = p.gateway().Submit(p.ctx, &gateway.SubmitRequest{TransactionId: id, ChannelId: p.Manifest.Channel, PreparedTransaction: transaction})
	must(p.tb, err)
	p.awaitValid(signer, id)
}

func (p *stockPeer) gateway() gateway.GatewayClient {
	return gateway.NewGatewayClient(p.dial(p.ports.Address(peerPort)))
}

// endorse returns a signed transaction that appends text to a key.
func (p *stockPeer) endorse(signer chain.Signer, key, text string) (id string, transaction *common.Envelope) {
	p.tb.Helper()
	id, proposal := p.propose(signer, "append", key, text)
	endorsed, err := p.gateway().Endorse(p.ctx, &gateway.EndorseRequest{TransactionId: id, ChannelId: p.Manifest.Channel, ProposedTransaction: proposal})
	must(p.tb, err)
	transaction = endorsed.PreparedTransaction
	transaction.Signature = p.sign(signer, transaction.Payload)
	return id, transaction
}

// awaitValid waits until the peer has committed a transaction, which must be valid.
func (p *stockPeer) awaitValid(signer chain.Signer, id string) {
	p.tb.Helper()
	request := p.marshal(&gateway.CommitStatusRequest{TransactionId: id, ChannelId: p.Manifest.Channel, Identity: signer.Serialize()})
	status, err := p.gateway().CommitStatus(p.ctx, &gateway.SignedCommitStatusRequest{Request: request, Signature: p.sign(signer, request)})
	must(p.tb, err)
	if status.Result != peer.TxValidationCode_VALID {
		p.tb.Fatalf("the peer found transaction %s to be %v", id, status.Result)
	}
}

func (p *stockPeer) propose(signer chain.Signer, args ...string) (id string, signed *peer.SignedProposal) {
	p.tb.Helper()
	// An empty transaction lends its header, with the nonce and the ID.
	empty, err := envelope.New(signer, common.HeaderType_ENDORSER_TRANSACTION, p.Manifest.Channel, nil)
	must(p.tb, err)
	var payload common.Payload
	must(p.tb, proto.Unmarshal(empty.Payload, &payload))
	var header common.ChannelHeader
	must(p.tb, proto.Unmarshal(payload.Header.ChannelHeader, &header))

	spec := &peer.ChaincodeSpec{ChaincodeId: &peer.ChaincodeID{Name: chaincodeName}, Input: &peer.ChaincodeInput{}}
	for _, arg := range args {
		spec.Input.Args = append(spec.Input.Args, []byte(arg))
	}
	header.Extension = p.marshal(&peer.ChaincodeHeaderExtension{ChaincodeId: spec.ChaincodeId})
	payload.Header.ChannelHeader = p.marshal(&header)
	proposal := p.marshal(&peer.Proposal{
		Header:  p.marshal(payload.Header),
		Payload: p.marshal(&peer.ChaincodeProposalPayload{Input: p.marshal(&peer.ChaincodeInvocationSpec{ChaincodeSpec: spec})}),
	})
	return header.TxId, &peer.SignedProposal{ProposalBytes: proposal, Signature: p.sign(signer, proposal)}
}
