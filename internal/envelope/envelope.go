// Package envelope builds signed Fabric envelopes, as a client does.
package envelope

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/rcanopus/rcanopus/chain"
)

const nonceBytes = 24

// New wraps data in a signed envelope with a fresh nonce, the transaction ID
// that Fabric derives from it, and the current time.
func New(signer chain.Signer, headerType common.HeaderType, channelID string, data []byte) (*common.Envelope, error) {
	return NewBound(signer, headerType, channelID, data, nil)
}

// NewBound is New with the SHA-256 hash of the sender's TLS certificate, which
// Deliver demands under mutual TLS.
func NewBound(signer chain.Signer, headerType common.HeaderType, channelID string, data, tlsCertHash []byte) (*common.Envelope, error) {
	nonce := make([]byte, nonceBytes)
	if _, err := rand.Read(nonce); err != nil {
		return nil, fmt.Errorf("drawing a nonce: %w", err)
	}
	creator := signer.Serialize()
	signatureHeader, err := proto.Marshal(&common.SignatureHeader{Creator: creator, Nonce: nonce})
	if err != nil {
		return nil, fmt.Errorf("encoding the signature header: %w", err)
	}
	channelHeader, err := proto.Marshal(&common.ChannelHeader{
		Type:        int32(headerType),
		ChannelId:   channelID,
		TxId:        transactionID(nonce, creator),
		Timestamp:   timestamppb.Now(),
		TlsCertHash: tlsCertHash,
	})
	if err != nil {
		return nil, fmt.Errorf("encoding the header for channel %q: %w", channelID, err)
	}
	payload, err := proto.Marshal(&common.Payload{
		Header: &common.Header{ChannelHeader: channelHeader, SignatureHeader: signatureHeader},
		Data:   data,
	})
	if err != nil {
		return nil, fmt.Errorf("encoding the payload: %w", err)
	}
	signature, err := signer.Sign(payload)
	if err != nil {
		return nil, fmt.Errorf("signing the payload: %w", err)
	}
	return &common.Envelope{Payload: payload, Signature: signature}, nil
}

func transactionID(nonce, creator []byte) string {
	hash := sha256.New()
	hash.Write(nonce)
	hash.Write(creator)
	return hex.EncodeToString(hash.Sum(nil))
}
