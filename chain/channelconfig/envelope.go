package channelconfig

import (
	"errors"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/msp"
)

// headerTypeOrdererTransaction was used by the system channel.
const headerTypeOrdererTransaction common.HeaderType = 4

// CheckEnvelope tells whether an ordinary transaction may be ordered. In order,
// it checks form, channel and header type, maintenance mode (ErrMaintenance),
// size, and the Writers policy (ErrForbidden). Any other error is a bad request.
// For a known signer it costs one hash of the payload and one verification.
func (c *Config) CheckEnvelope(envelope *common.Envelope) error {
	if len(envelope.ProtoReflect().GetUnknown()) > 0 {
		return errNotCanonical
	}
	return c.checkOrdinary(envelope.GetPayload(), envelope.GetSignature())
}

// CheckTransaction is CheckEnvelope for a marshalled envelope, which must equal
// its own re-encoding. It neither copies nor keeps raw.
func (c *Config) CheckTransaction(raw []byte) error {
	payload, signature, err := splitEnvelope(raw)
	if err != nil {
		return err
	}
	return c.checkOrdinary(payload, signature)
}

// CheckCreatorExpiry refuses a creator whose certificate has expired by now. It
// passes a creator without a certificate, which is for a policy to refuse.
func (c *Config) CheckCreatorExpiry(creator []byte, now time.Time) error {
	if expires, ok := c.members.ExpiresAt(creator); ok && !now.Before(expires) {
		return fmt.Errorf("the signer's certificate expired at %s; renew it", expires.UTC().Format(time.RFC3339))
	}
	return nil
}

func (c *Config) checkOrdinary(rawPayload, signature []byte) error {
	p, err := c.parseOwn(rawPayload)
	if err != nil {
		return err
	}
	switch p.headerType {
	case common.HeaderType_CONFIG, common.HeaderType_CONFIG_UPDATE, headerTypeOrdererTransaction:
		return fmt.Errorf("header type %s cannot be ordered as a transaction; to change the config, broadcast a CONFIG_UPDATE", p.headerType)
	}
	if c.Maintenance() {
		return ErrMaintenance
	}
	if err := c.admit(&p, signature); err != nil {
		return err
	}
	if p.headerType == common.HeaderType_ENDORSER_TRANSACTION && lacksEndorsedAction(p.data) {
		return errors.New("the transaction's action has no endorsed action, and would crash peers; build it from the proposal responses")
	}
	return nil
}

// parseOwn reads a payload that must be for this channel.
func (c *Config) parseOwn(raw []byte) (payload, error) {
	p, err := parsePayload(raw)
	if err == nil && string(p.channelID) != c.channelID {
		err = fmt.Errorf("the envelope names channel %.300q, not %q", p.channelID, c.channelID)
	}
	return p, err
}

// admit applies the checks that envelopes of every type share: size, then Writers.
func (c *Config) admit(p *payload, signature []byte) error {
	if size := uint64(len(p.raw) + len(signature)); size > uint64(c.batchSize.AbsoluteMaxBytes) {
		return fmt.Errorf("the envelope has %d bytes and the channel allows %d; send less, or raise BatchSize.AbsoluteMaxBytes",
			size, c.batchSize.AbsoluteMaxBytes)
	}
	creator, _, err := parseSignatureHeader(p.signatureHeader)
	if err != nil {
		return err
	}
	path := writersPath
	if c.Maintenance() {
		path = ordererWritersPath
	}
	writers := c.policies[path]
	if writers == nil {
		return missingPolicy(path).Evaluate()
	}
	// Even where the policy lets anyone write: peers stall at an unsigned envelope.
	if len(signature) == 0 {
		return fmt.Errorf("%w: the envelope has no signature; sign its payload", ErrForbidden)
	}
	if err := writers.Evaluate(msp.SignedData{Identity: creator, Message: p.raw, Signature: signature}); err != nil {
		return fmt.Errorf("%w by policy %s: %w", ErrForbidden, path, err)
	}
	return nil
}
