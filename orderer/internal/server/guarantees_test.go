package server

import (
	"errors"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

var unknownID = strings.Repeat("ab", 32)

// caller asks about channel "a".
type caller struct {
	t      *testing.T
	conn   *fabrictest.Client
	signer chain.Signer
	clientpb.GuaranteesClient
}

func (n *node) caller(t *testing.T, signer chain.Signer) caller {
	conn := n.Connect(t, n.Client)
	return caller{t, conn, signer, clientpb.NewGuaranteesClient(conn.Conn)}
}

// sign lets what the request has stand in place of the right values.
func (c caller) sign(request *clientpb.Request) *clientpb.SignedRequest {
	whole := &clientpb.Request{Channel: "a", Identity: c.signer.Serialize(), UnixSeconds: time.Now().Unix(), TlsCertHash: c.conn.TLSHash}
	proto.Merge(whole, request)
	encoded := msptest.Marshal(whole)
	signature, err := c.signer.Sign(clientpb.SignedBytes(encoded))
	fabrictest.Must(c.t, err)
	return &clientpb.SignedRequest{Request: encoded, Signature: signature}
}

func statusQuery(id string, waitMillis uint32) *clientpb.Request {
	return &clientpb.Request{Query: &clientpb.Request_Status{Status: &clientpb.StatusQuery{TxId: id, WaitMillis: waitMillis}}}
}

func (c caller) status(signed *clientpb.SignedRequest) error {
	_, err := c.Status(fabrictest.Context(c.t), signed)
	return err
}

// wait asks for a transaction's status, and gives the answer when it comes.
func (c caller) wait(id string) <-chan error {
	answer, signed, ctx := make(chan error, 1), c.sign(statusQuery(id, math.MaxUint32)), fabrictest.Context(c.t)
	go func() {
		_, err := c.Status(ctx, signed)
		answer <- err
	}()
	return answer
}

func wantFailure(t *testing.T, err error, code codes.Code, reason string) {
	t.Helper()
	if msptest.WantError(t, err, reason); status.Code(err) != code {
		t.Fatalf("got %v; want %v", err, code)
	}
}

func TestEveryGuaranteeIsGuardedByReaders(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	impostors, err := netgen.NewOrg("Org1MSP", "org1", time.Now())
	fabrictest.Must(t, err)
	impostor, err := impostors.Enrol("User1", netgen.RoleClient)
	fabrictest.Must(t, err)
	requests := map[string]*clientpb.Request{
		"Status":        statusQuery(unknownID, 0),
		"Barrier":       {Query: &clientpb.Request_Barrier{Barrier: &clientpb.BarrierQuery{}}},
		"Membership":    {Query: &clientpb.Request_Membership{Membership: &clientpb.MembershipQuery{}}},
		"Equivocations": {Query: &clientpb.Request_Equivocations{Equivocations: &clientpb.EquivocationsQuery{}}},
		"NextConfig":    {Query: &clientpb.Request_NextConfig{NextConfig: &clientpb.NextConfigQuery{}}},
	}
	stranger, member := n.caller(t, impostor.Signer), n.caller(t, n.Client.Signer)
	for _, method := range clientpb.Guarantees_ServiceDesc.Methods {
		invoke := func(c caller, request *clientpb.Request) error {
			return c.conn.Conn.Invoke(fabrictest.Context(t), "/"+clientpb.Guarantees_ServiceDesc.ServiceName+"/"+method.MethodName, c.sign(request), &clientpb.BarrierResponse{})
		}
		wantFailure(t, invoke(stranger, requests[method.MethodName]), codes.PermissionDenied, "may not read channel a: policy /Channel/Readers")
		for name, request := range requests {
			if name != method.MethodName {
				wantFailure(t, invoke(member, request), codes.InvalidArgument, "that of another method")
			}
		}
	}
}

func TestBadRequestsGetClearErrors(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	c := n.caller(t, n.Client.Signer)
	with := func(request *clientpb.Request) *clientpb.SignedRequest {
		request.Query = statusQuery(unknownID, 0).Query
		return c.sign(request)
	}
	good := with(&clientpb.Request{})
	wantFailure(t, c.status(good), codes.NotFound, "transaction "+unknownID+" is not in the 1 blocks that this orderer has of channel a")
	wantFailure(t, c.status(c.sign(statusQuery(unknownID, 1))), codes.NotFound, "check the ID, or wait for it")
	wantFailure(t, c.status(c.sign(statusQuery("abc", 0))), codes.InvalidArgument, `"abc" is not a transaction ID`)
	wantFailure(t, c.status(&clientpb.SignedRequest{}), codes.InvalidArgument, "not a marshalled")
	wantFailure(t, c.status(&clientpb.SignedRequest{Request: make([]byte, 70_000)}), codes.InvalidArgument, "may have 65536")
	wantFailure(t, c.status(with(&clientpb.Request{UnixSeconds: 1})), codes.InvalidArgument, "set both clocks")
	wantFailure(t, c.status(with(&clientpb.Request{UnixSeconds: math.MinInt64})), codes.InvalidArgument, "set both clocks")
	wantFailure(t, c.status(with(&clientpb.Request{TlsCertHash: []byte{1}})), codes.InvalidArgument, "tls_cert_hash")
	wantFailure(t, c.status(with(&clientpb.Request{Channel: "b"})), codes.Unavailable, `has not joined channel "b"`)
	wantFailure(t, c.status(with(&clientpb.Request{Identity: n.Admin.Signer.Serialize()})), codes.PermissionDenied, "signature does not match")
	wantFailure(t, c.status(with(&clientpb.Request{Identity: []byte("\xff")})), codes.PermissionDenied, "SerializedIdentity")

	// Nor does a request pass for a transaction of its signer.
	n.client.Submit(t, &common.Envelope{Payload: clientpb.SignedBytes(good.Request), Signature: good.Signature}, common.Status_BAD_REQUEST)
}

func TestStatusWaitsForTheTransactionOrForAReasonToStop(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	c, admin := n.caller(t, n.Client.Signer), n.caller(t, n.OrdererAdmins[0].Signer)
	envelope := n.transactions(t, "a", 1, 10)[0]
	id, _ := chain.TxIDOf(msptest.Marshal(envelope))
	granted, revoked := admin.wait(id.String()), c.wait(id.String())
	n.submit(t, "a", success)
	n.client.Submit(t, n.Update(t, "a", n.Config, leaveToOrderers("Readers")), success)
	n.client.Submit(t, envelope, success)
	wantFailure(t, <-granted, codes.FailedPrecondition, "is in block 3, which RCanopus did not cut")
	wantFailure(t, <-revoked, codes.PermissionDenied, "/Channel/Readers")

	waiting := admin.wait(unknownID)
	n.consenter.Chain("a").SetFault(errors.New("no quorum can be reached"))
	wantFailure(t, <-waiting, codes.Unavailable, "no quorum can be reached; ask another orderer")
	wantFailure(t, <-admin.wait(id.String()), codes.FailedPrecondition, "is in block 3")
}

func TestMaintenanceLeavesReadingToOrdererOrganisations(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	maintenance := fabrictest.SetOrdererValue("ConsensusType", &orderer.ConsensusType{Type: "etcdraft", State: orderer.ConsensusType_STATE_MAINTENANCE})
	n.client.Submit(t, n.Update(t, "a", n.Config, maintenance), success)
	c, admin := n.caller(t, n.Client.Signer), n.caller(t, n.OrdererAdmins[0].Signer)
	wantFailure(t, c.status(c.sign(statusQuery(unknownID, 0))), codes.PermissionDenied, "/Channel/Orderer/Readers")
	wantFailure(t, admin.status(admin.sign(statusQuery(unknownID, 0))), codes.NotFound, unknownID)
}

func TestQueryRateBindsAnIdentityAndAConnection(t *testing.T) {
	n := newNode(t, netgen.Spec{})
	n.config.Consensus.QueryRate = 1
	n.start(t, "a")
	untilLimited := func(of string, try func() error) {
		t.Helper()
		fabrictest.Await(t, func() error {
			if err := try(); status.Code(err) != codes.ResourceExhausted || !strings.Contains(err.Error(), "this "+of+" makes over 1 calls a second") {
				return errors.Join(errors.New("the rate does not bind the "+of), err)
			}
			return nil
		})
	}
	one := n.caller(t, n.Client.Signer)
	untilLimited("connection", func() error { return one.status(&clientpb.SignedRequest{}) })
	untilLimited("identity", func() error {
		fresh := n.caller(t, n.Client.Signer)
		return fresh.status(fresh.sign(statusQuery(unknownID, 0)))
	})
	other := n.caller(t, n.Admin.Signer)
	wantFailure(t, other.status(other.sign(statusQuery(unknownID, 0))), codes.NotFound, unknownID)
}
