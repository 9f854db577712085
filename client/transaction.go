package client

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/msp"
)

// transaction is an envelope with its headers read.
type transaction struct {
	envelope *common.Envelope
	header   *common.ChannelHeader
	creator  []byte
	data     []byte
	// id is empty without a nonce.
	id string
}

func parseTransaction(encoded []byte) (*transaction, error) {
	tx := &transaction{envelope: &common.Envelope{}, header: &common.ChannelHeader{}}
	var payload common.Payload
	var signer common.SignatureHeader
	if proto.Unmarshal(encoded, tx.envelope) != nil || proto.Unmarshal(tx.envelope.Payload, &payload) != nil || payload.Header == nil ||
		proto.Unmarshal(payload.Header.ChannelHeader, tx.header) != nil || proto.Unmarshal(payload.Header.SignatureHeader, &signer) != nil {
		return nil, errors.New("the envelope is not a marshalled Envelope with a payload and its headers")
	}
	tx.creator, tx.data = signer.Creator, payload.Data
	if id, has := chain.TxIDOf(encoded); has {
		tx.id = id.String()
	}
	return tx, nil
}

func (tx *transaction) checkChannel(channel string) error {
	if tx.header.ChannelId != channel {
		return fmt.Errorf("the envelope is of channel %.300q, and the trusted config block of channel %q", tx.header.ChannelId, channel)
	}
	return nil
}

// Equivocation shows that a client signed two payloads with one nonce.
type Equivocation struct {
	TxID string
	// Creator is a marshalled msp.SerializedIdentity.
	Creator []byte
	// First won, and Second was dropped. That much is the orderer's word.
	First, Second *common.Envelope
}

func (v *Verifier) verifyEquivocation(offered *clientpb.Equivocation) (Equivocation, error) {
	var pair []*transaction
	for _, encoded := range [][]byte{offered.First, offered.Second} {
		tx, err := parseTransaction(encoded)
		if err == nil {
			err = tx.checkChannel(v.Channel())
		}
		if err != nil {
			return Equivocation{}, err
		}
		if !v.signedByCreator(tx) {
			return Equivocation{}, errors.New("an envelope is not signed by its creator")
		}
		pair = append(pair, tx)
	}
	first, second := pair[0], pair[1]
	switch {
	case first.id == "" || first.id != second.id || !bytes.Equal(first.creator, second.creator):
		return Equivocation{}, errors.New("the envelopes do not share a creator and a nonce")
	case bytes.Equal(first.envelope.Payload, second.envelope.Payload):
		return Equivocation{}, errors.New("the envelopes have the same payload")
	}
	return Equivocation{TxID: first.id, Creator: first.creator, First: first.envelope, Second: second.envelope}, nil
}

// signedByCreator holds even for a creator who has since been revoked, or whose MSP chose another hash.
func (v *Verifier) signedByCreator(tx *transaction) bool {
	signed := msp.SignedData{Identity: tx.creator, Message: tx.envelope.Payload, Signature: tx.envelope.Signature}
	if key, err := msp.PublicKey(tx.creator); err == nil && msp.Verify(key, signed.Message, signed.Signature) == nil {
		return true
	}
	return slices.ContainsFunc(v.history(), func(config *knownConfig) bool { return config.VerifySignature(signed) == nil })
}
