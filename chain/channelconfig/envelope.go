package channelconfig

import (
	"errors"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/internal/fabricwire"
	"github.com/rcanopus/rcanopus/msp"
)

// headerTypeOrdererTransaction was used by the system channel.
const headerTypeOrdererTransaction common.HeaderType = 4

// CheckTransaction tells whether a marshalled envelope, which must equal its own
// re-encoding, may be ordered as an ordinary transaction. In order, it checks form,
// channel and header type, maintenance mode (ErrMaintenance), size, and the Writers
// policy (ErrForbidden). Any other error is a bad request. It neither copies nor keeps
// raw, and for a known signer costs one hash of the payload and one verification.
func (c *Config) CheckTransaction(raw []byte) error {
	rawPayload, signature, err := fabricwire.SplitEnvelope(raw)
	if err != nil {
		return err
	}
	p, err := c.parseOwn(rawPayload)
	if err != nil {
		return err
	}
	switch p.Type {
	case common.HeaderType_CONFIG, common.HeaderType_CONFIG_UPDATE, headerTypeOrdererTransaction:
		return fmt.Errorf("header type %s cannot be ordered as a transaction; to change the config, broadcast a CONFIG_UPDATE", p.Type)
	}
	if c.Maintenance() {
		return ErrMaintenance
	}
	if err := c.admit(&p, signature); err != nil {
		return err
	}
	if p.Type == common.HeaderType_ENDORSER_TRANSACTION && fabricwire.LacksEndorsedAction(p.Data) {
		return errors.New("the transaction's action has no endorsed action, and would crash peers; build it from the proposal responses")
	}
	return nil
}

// CheckCreatorExpiry refuses a creator whose certificate has expired by now. It
// passes a creator without a certificate, which is for a policy to refuse.
func (c *Config) CheckCreatorExpiry(creator []byte, now time.Time) error {
	if expires, ok := c.members.ExpiresAt(creator); ok && !now.Before(expires) {
		return fmt.Errorf("the signer's certificate expired at %s; renew it", expires.UTC().Format(time.RFC3339))
	}
	return nil
}

// parseOwn reads a payload that must be for this channel.
func (c *Config) parseOwn(raw []byte) (fabricwire.Payload, error) {
	p, err := fabricwire.ParsePayload(raw)
	if err == nil && string(p.ChannelID) != c.channelID {
		err = fmt.Errorf("the envelope names channel %.300q, not %q", p.ChannelID, c.channelID)
	}
	return p, err
}

// admit applies the checks that envelopes of every type share: size, then Writers.
func (c *Config) admit(p *fabricwire.Payload, signature []byte) error {
	if size := uint64(len(p.Raw) + len(signature)); size > uint64(c.batchSize.AbsoluteMaxBytes) {
		return fmt.Errorf("the envelope has %d bytes and the channel allows %d; send less, or raise BatchSize.AbsoluteMaxBytes",
			size, c.batchSize.AbsoluteMaxBytes)
	}
	creator, _, err := fabricwire.ParseSignatureHeader(p.SignatureHeader)
	if err != nil {
		return err
	}
	path := c.writersInForce()
	writers := c.policies[path]
	if writers == nil {
		return missingPolicy(path).Evaluate()
	}
	// Even where the policy lets anyone write: peers stall at an unsigned envelope.
	if len(signature) == 0 {
		return fmt.Errorf("%w: the envelope has no signature; sign its payload", ErrForbidden)
	}
	if err := writers.Evaluate(msp.SignedData{Identity: creator, Message: p.Raw, Signature: signature}); err != nil {
		return fmt.Errorf("%w by policy %s: %w", ErrForbidden, path, err)
	}
	return nil
}
