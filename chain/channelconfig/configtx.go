package channelconfig

import (
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/rcanopus/rcanopus/internal/fabricwire"
	"github.com/rcanopus/rcanopus/msp"
)

const nonceBytes = 24

// Signer is the identity that signs a config transaction.
type Signer interface {
	// Serialize returns a marshalled SerializedIdentity.
	Serialize() []byte
	Sign(message []byte) ([]byte, error)
}

// ProposeUpdate checks a CONFIG_UPDATE envelope, and returns the marshalled
// CONFIG envelope that carries it out, with the config that follows. The result
// passes CheckConfigTransaction, and has no new Hazards. Now is only its timestamp: the
// caller checks the creator's expiry, and asks the consenter about next. ErrForbidden
// means that the sender or signer fails Writers; an unmet mod_policy is a bad request.
func (c *Config) ProposeUpdate(update *common.Envelope, signer Signer, now time.Time) (envelope []byte, next *Config, err error) {
	if next, err = c.apply(update); err != nil {
		return nil, nil, err
	}
	if err := c.checkHazards(next); err != nil {
		return nil, nil, err
	}
	envelope, err = c.signConfig(&common.ConfigEnvelope{Config: next.source, LastUpdate: update}, signer, now)
	if err == nil {
		_, err = c.openConfigTransaction(envelope)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("the update is valid, but not this orderer's config transaction for it: %w", err)
	}
	return envelope, next, nil
}

func (c *Config) signConfig(content *common.ConfigEnvelope, signer Signer, now time.Time) ([]byte, error) {
	var failure error
	marshal := func(message proto.Message) []byte {
		raw, err := proto.MarshalOptions{Deterministic: true}.Marshal(message)
		failure = errors.Join(failure, err)
		return raw
	}
	nonce := make([]byte, nonceBytes)
	rand.Read(nonce)
	payload := marshal(&common.Payload{
		Header: &common.Header{
			ChannelHeader: marshal(&common.ChannelHeader{
				Type:      int32(common.HeaderType_CONFIG),
				ChannelId: c.channelID,
				Timestamp: &timestamppb.Timestamp{Seconds: now.Unix()},
			}),
			SignatureHeader: marshal(&common.SignatureHeader{Creator: signer.Serialize(), Nonce: nonce}),
		},
		Data: marshal(content),
	})
	signature, err := signer.Sign(payload)
	envelope := marshal(&common.Envelope{Payload: payload, Signature: signature})
	return envelope, errors.Join(failure, err)
}

// CheckConfigTransaction checks a marshalled CONFIG envelope as a replica and a
// stock peer must, by replaying the update in it, and returns the next config.
// It refuses new Hazards only on a channel that already runs protocol 2.
func (c *Config) CheckConfigTransaction(raw []byte) (next *Config, err error) {
	content, err := c.openConfigTransaction(raw)
	if err != nil {
		return nil, err
	}
	if sequence := content.Config.GetSequence(); sequence != c.Sequence()+1 {
		return nil, outdated("the config transaction has sequence %d, but the next is %d", sequence, c.Sequence()+1)
	}
	if next, err = c.apply(content.LastUpdate); err != nil {
		return nil, fmt.Errorf("the config transaction's last_update: %w", err)
	}
	if !proto.Equal(next.source, content.Config) {
		return nil, errors.New("the config transaction holds another config than its last_update leads to")
	}
	// Under protocol 1 some nodes may know no hazards, and all must agree on what commits.
	if c.HasOrdererCapability(RCanopusV2Capability) {
		if err := c.checkHazards(next); err != nil {
			return nil, err
		}
	}
	return next, nil
}

// openConfigTransaction checks all but the content. A peer that faults any of
// this commits the block without applying it, and crashes at the next config.
func (c *Config) openConfigTransaction(raw []byte) (*common.ConfigEnvelope, error) {
	rawPayload, signature, err := fabricwire.SplitEnvelope(raw)
	if err != nil {
		return nil, err
	}
	p, err := c.parseOwn(rawPayload)
	if err != nil {
		return nil, err
	}
	if err := c.admit(&p, signature); err != nil {
		return nil, err
	}
	creator, nonce, err := fabricwire.ParseSignatureHeader(p.SignatureHeader)
	if err != nil || len(nonce) == 0 || p.Epoch != 0 {
		return nil, errors.New("a config transaction needs a nonce and epoch 0")
	}
	// Writers alone is not enough: it may accept a signer who is no valid member.
	if err := c.members.Verify(msp.SignedData{Identity: creator, Message: rawPayload, Signature: signature}); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrForbidden, err)
	}
	content := &common.ConfigEnvelope{}
	return content, p.Decode(common.HeaderType_CONFIG, content)
}
