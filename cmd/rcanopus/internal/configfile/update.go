package configfile

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	fabricconfig "github.com/hyperledger/fabric-config/configtx"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/envelope"
)

// Update is a config update with the signatures that it has so far.
type Update struct {
	Channel string
	*common.ConfigUpdateEnvelope
}

// NewUpdate returns the unsigned update from one config to the next.
func NewUpdate(current *channelconfig.Config, next *common.Config) (*Update, error) {
	edit := fabricconfig.New(current.Proto())
	edit.UpdatedConfig().ChannelGroup = next.ChannelGroup
	raw, err := edit.ComputeMarshaledUpdate(current.ChannelID())
	if err != nil {
		return nil, err
	}
	return &Update{Channel: current.ChannelID(), ConfigUpdateEnvelope: &common.ConfigUpdateEnvelope{ConfigUpdate: raw}}, nil
}

// ReadUpdate reads a file that holds a CONFIG_UPDATE envelope.
func ReadUpdate(path string) (*Update, error) {
	raw, err := Read(path)
	if err != nil {
		return nil, err
	}
	update, err := parseUpdate(raw)
	if err != nil {
		return nil, fmt.Errorf(`%q is not a config update: %w; give a file as "rcanopus config prepare" wrote it, not JSON or a copy saved as text`, path, err)
	}
	return update, nil
}

func parseUpdate(raw []byte) (*Update, error) {
	var envelope common.Envelope
	if decoder.Unmarshal(raw, &envelope) != nil {
		return nil, errors.New("it does not decode as an envelope")
	}
	update := &Update{ConfigUpdateEnvelope: &common.ConfigUpdateEnvelope{}}
	var err error
	if update.Channel, err = open(&envelope, common.HeaderType_CONFIG_UPDATE, update.ConfigUpdateEnvelope); err != nil {
		return nil, err
	}
	if decoder.Unmarshal(update.ConfigUpdate, &common.ConfigUpdate{}) != nil {
		return nil, fmt.Errorf("its update is damaged, or nests more than %d deep", maxDepth)
	}
	return update, nil
}

// Sign puts a new signature in place of any that the signer gave before.
func (u *Update) Sign(signer chain.Signer) error {
	header, err := proto.Marshal(&common.SignatureHeader{Creator: signer.Serialize(), Nonce: []byte(rand.Text())})
	if err != nil {
		return err
	}
	signature, err := signer.Sign(slices.Concat(header, u.ConfigUpdate))
	if err != nil {
		return fmt.Errorf("signing the update: %w", err)
	}
	others := slices.DeleteFunc(u.Signatures, func(old *common.ConfigSignature) bool { return bytes.Equal(CreatorOf(old), signer.Serialize()) })
	u.Signatures = append(others, &common.ConfigSignature{SignatureHeader: header, Signature: signature})
	return nil
}

// CreatorOf returns the identity that a signature names, or nil if its header is damaged.
func CreatorOf(signature *common.ConfigSignature) []byte {
	var header common.SignatureHeader
	if proto.Unmarshal(signature.SignatureHeader, &header) != nil {
		return nil
	}
	return header.Creator
}

// Envelope wraps the update, unsigned, as "peer channel signconfigtx" takes it.
func (u *Update) Envelope() (*common.Envelope, error) {
	header, headerErr := proto.Marshal(&common.ChannelHeader{Type: int32(common.HeaderType_CONFIG_UPDATE), ChannelId: u.Channel})
	data, dataErr := proto.Marshal(u.ConfigUpdateEnvelope)
	payload, err := proto.Marshal(&common.Payload{Header: &common.Header{ChannelHeader: header}, Data: data})
	return &common.Envelope{Payload: payload}, errors.Join(headerErr, dataErr, err)
}

// SignedEnvelope wraps the update as "osnadmin channel update" takes it: that sends the file as it is.
func (u *Update) SignedEnvelope(sender chain.Signer) (*common.Envelope, error) {
	data, err := proto.Marshal(u.ConfigUpdateEnvelope)
	if err != nil {
		return nil, err
	}
	return envelope.New(sender, common.HeaderType_CONFIG_UPDATE, u.Channel, data)
}
