package follower

import (
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/envelope"
	"github.com/rcanopus/rcanopus/msp"
)

// KeyHeader is the Deliver response header in which a node that runs the channel gives KeyHash of its enrolment key.
const KeyHeader = "rcanopus-key-sha256"

const maxHeaderBytes = 16 << 10

// KeyHash returns the SHA-256 of a key's PKIX form, in hex, or "" if it has none.
func KeyHash(key crypto.PublicKey) string {
	der, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return ""
	}
	hash := sha256.Sum256(der)
	return hex.EncodeToString(hash[:])
}

// Dialer is how a node calls other orderers.
type Dialer struct {
	Signer chain.Signer
	// Certificate returns the current TLS client certificate, which may be empty.
	Certificate func() *tls.Certificate
	Trust       chain.TLSTrust
	// Members is chain.Consenter's.
	Members func(*channelconfig.Config) ([]chain.Member, error)
	// Timeout is how long an orderer has to name its newest block. A follower's other times are multiples of it.
	Timeout       time.Duration
	MaxBlockBytes int
}

// KeyHash returns that of the node's own key.
func (d Dialer) KeyHash() string {
	key, _ := msp.PublicKey(d.Signer.Serialize()) // A signer that was loaded has one.
	return KeyHash(key)
}

// source is an orderer's address, and the organisation whose TLS CAs vouch for it.
type source struct {
	address string
	org     *channelconfig.OrdererOrg
}

func (s source) is(other source) bool {
	return s.address == other.address && s.org.MSPID == other.org.MSPID
}

// connection is to one orderer, for one channel.
type connection struct {
	*grpc.ClientConn
	dialer  Dialer
	channel string
	tlsHash []byte
}

func (d Dialer) dial(to source, channel string) (*connection, error) {
	c := &connection{dialer: d, channel: channel}
	certificate := d.Certificate()
	if len(certificate.Certificate) > 0 {
		hash := sha256.Sum256(certificate.Certificate[0])
		c.tlsHash = hash[:]
	}
	config := &tls.Config{
		MinVersion:           tls.VersionTLS12,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return certificate, nil },
		// The consenter's links use the same check, in place of the standard one.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			return d.Trust.Verify(state.PeerCertificates, to.org.TLSRoots, to.org.TLSIntermediates, x509.ExtKeyUsageServerAuth)
		},
	}
	var err error
	c.ClientConn, err = grpc.NewClient("passthrough:///"+to.address, grpc.WithTransportCredentials(credentials.NewTLS(config)),
		grpc.WithMaxHeaderListSize(maxHeaderBytes), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(d.MaxBlockBytes)))
	return c, err
}

// delivery is the answer to a seek. It ends with its context.
type delivery struct {
	orderer.AtomicBroadcast_DeliverClient
}

// seek asks for blocks whether or not the orderer can commit.
func (c *connection) seek(ctx context.Context, start, stop *orderer.SeekPosition, content orderer.SeekInfo_SeekContentType) (delivery, error) {
	info, err := proto.Marshal(&orderer.SeekInfo{Start: start, Stop: stop, ContentType: content, ErrorResponse: orderer.SeekInfo_BEST_EFFORT})
	if err != nil {
		return delivery{}, err
	}
	request, err := envelope.NewBound(c.dialer.Signer, common.HeaderType_DELIVER_SEEK_INFO, c.channel, info, c.tlsHash)
	if err != nil {
		return delivery{}, err
	}
	stream, err := orderer.NewAtomicBroadcastClient(c).Deliver(ctx)
	if err != nil {
		return delivery{}, explain(err)
	}
	_ = stream.Send(request) // Recv tells why it failed.
	return delivery{stream}, nil
}

func at(number uint64) *orderer.SeekPosition {
	return &orderer.SeekPosition{Type: &orderer.SeekPosition_Specified{Specified: &orderer.SeekSpecified{Number: number}}}
}

var refusals = map[common.Status]string{
	common.Status_FORBIDDEN:           "this node may not read the channel; add its organisation to the config, and check General.LocalMSPID and LocalMSPDir",
	common.Status_NOT_FOUND:           "it has not joined the channel, or lacks the block",
	common.Status_SERVICE_UNAVAILABLE: "it is onboarding, stopping or cannot read its ledger",
	common.Status_BAD_REQUEST:         "check both clocks; its log has the cause",
}

// next returns a block that has a header.
func (d delivery) next() (*common.Block, error) {
	response, err := d.Recv()
	switch {
	case err != nil:
		return nil, explain(err)
	case response.GetBlock().GetHeader() != nil:
		return response.GetBlock(), nil
	case refusals[response.GetStatus()] != "":
		return nil, fmt.Errorf("it answers %s: %s", response.GetStatus(), refusals[response.GetStatus()])
	}
	return nil, errors.New("it sends no block where one is due")
}

// explain bounds and quotes what may be the other side's text.
func explain(err error) error {
	switch failure := status.Convert(err); failure.Code() {
	case codes.DeadlineExceeded:
		return errors.New("it does not answer in time")
	case codes.ResourceExhausted:
		return fmt.Errorf("%.300q; raise General.MaxSendMsgSize there, or MaxRecvMsgSize here", failure.Message())
	default:
		return fmt.Errorf("%.300q", failure.Message())
	}
}
