package conformance

import (
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

func (c *channel) parsedConfig(t *testing.T) *channelconfig.Config {
	t.Helper()
	config, err := channelconfig.New(c.name, c.config)
	fabrictest.Must(t, err)
	return config
}

func setBatchSize(count, preferred, absolute uint32) fabrictest.Edit {
	return fabrictest.SetOrdererValue("BatchSize", &orderer.BatchSize{MaxMessageCount: count, PreferredMaxBytes: preferred, AbsoluteMaxBytes: absolute})
}

func editConsensus(t *testing.T, edit func(*orderer.ConsensusType)) fabrictest.Edit {
	return func(root *common.ConfigGroup) {
		var value orderer.ConsensusType
		fabrictest.Must(t, proto.Unmarshal(root.Groups["Orderer"].Values["ConsensusType"].Value, &value))
		edit(&value)
		fabrictest.SetOrdererValue("ConsensusType", &value)(root)
	}
}

func setState(t *testing.T, state orderer.ConsensusType_State) fabrictest.Edit {
	return editConsensus(t, func(value *orderer.ConsensusType) { value.State = state })
}

func TestConfigUpdate(t *testing.T) {
	onBoth(t, netgen.Spec{}, func(t *testing.T, s *subject) {
		c := s.join(t)
		admin, harmless := s.OrdererAdmins[0].Signer, fabrictest.SetBatchTimeout("21ms")
		edited := func(edit fabrictest.Edit) *common.Envelope { return s.Update(t, c.name, c.config, edit) }
		spoiled := func(spoil func(*common.ConfigUpdate)) *common.Envelope {
			update := fabrictest.ComputeUpdate(t, c.name, c.config, harmless)
			spoil(update)
			draft := fabrictest.UpdateDraft(t, update, admin)
			draft.Header.ChannelId = c.name
			return draft.Sign(t)
		}
		good := fabrictest.ComputeUpdate(t, c.name, c.config, harmless)
		for _, test := range []struct {
			name     string
			envelope *common.Envelope
			want     common.Status
		}{
			{"sender is no writer", fabrictest.UpdateDraft(t, good, s.Peer.Signer, admin).Sign(t), forbidden},
			{"sender is a stranger", fabrictest.UpdateDraft(t, good, stranger, admin).Sign(t), forbidden},
			{"mod_policy not met", fabrictest.UpdateDraft(t, good, s.Admin.Signer).Sign(t), badRequest},
			{"read version wrong", spoiled(func(u *common.ConfigUpdate) { u.ReadSet.Groups["Orderer"].Version = 5 }), badRequest},
			{"written version wrong", spoiled(func(u *common.ConfigUpdate) { u.WriteSet.Groups["Orderer"].Values["BatchTimeout"].Version = 5 }), badRequest},
			{"empty delta", spoiled(func(u *common.ConfigUpdate) { u.WriteSet = u.ReadSet }), badRequest},
			{"no write set", spoiled(func(u *common.ConfigUpdate) { u.WriteSet = nil }), badRequest},
			{"inner channel differs", spoiled(func(u *common.ConfigUpdate) { u.ChannelId = "other" }), badRequest},
			{"unknown channel", s.Update(t, "other", c.config, harmless), badRequest},
			{"message count 0", edited(setBatchSize(0, 1000, 500_000)), badRequest},
			{"preferred size above absolute", edited(setBatchSize(10, 600_000, 500_000)), badRequest},
			{"unparsable timeout", edited(fabrictest.SetBatchTimeout("soon")), badRequest},
			{"unknown value", edited(func(root *common.ConfigGroup) {
				root.Groups["Orderer"].Values["Colour"] = &common.ConfigValue{ModPolicy: "Admins"}
			}), badRequest},
			{"unknown channel capability", edited(func(root *common.ConfigGroup) {
				root.Values["Capabilities"].Value = msptest.Marshal(&common.Capabilities{Capabilities: map[string]*common.Capability{"V3_0": {}, "V9_9": {}}})
			}), badRequest},
			{"new type outside maintenance", edited(editConsensus(t, func(value *orderer.ConsensusType) { value.Type = "BFT" })), badRequest},
			{"maintenance with another change", edited(func(root *common.ConfigGroup) {
				harmless(root)
				setState(t, orderer.ConsensusType_STATE_MAINTENANCE)(root)
			}), badRequest},
		} {
			t.Run(test.name, func(t *testing.T) { c.wantVerdict(t, test.envelope, test.want) })
		}
		t.Run("accepted once, and governs", c.testUpdateGoverns)
		t.Run("maintenance", c.testMaintenance)
	})
}

func (c *channel) testUpdateGoverns(t *testing.T) {
	old := c.parsedConfig(t)
	update := c.Update(t, c.name, c.config, setBatchSize(10, 50_000, 60_000))
	c.client.Submit(t, update, success)
	block := c.wantConfig(t, update)
	fabrictest.Must(t, old.VerifyBlockSignatures(block))
	_, err := old.CheckConfigTransaction(block.Data.Data[0])
	fabrictest.Must(t, err)
	wantLastConfig(t, block, block.Header.Number)
	wantLastConfig(t, c.order(t), block.Header.Number)
	c.wantVerdict(t, update, badRequest)
	c.wantVerdict(t, c.ofSize(t, 60_001), badRequest)
}

func (c *channel) testMaintenance(t *testing.T) {
	c.reconfigure(t, setState(t, orderer.ConsensusType_STATE_MAINTENANCE))
	c.client.Submit(t, c.transaction(t), unavailable)
	c.client.Seek(t, c.Client.Signer, c.name, fabrictest.From(0)).Want(t, 0, forbidden)
	leave := setState(t, orderer.ConsensusType_STATE_NORMAL)
	byApplication := fabrictest.UpdateDraft(t, fabrictest.ComputeUpdate(t, c.name, c.config, leave), c.Admin.Signer, c.OrdererAdmins[0].Signer)
	c.client.Submit(t, byApplication.Sign(t), forbidden)
	c.reconfigure(t, leave)
	c.order(t)
}

// TestWhatWouldStopPeers gives each case its own channel, as the stock orderer takes them.
func TestWhatWouldStopPeers(t *testing.T) {
	onBoth(t, netgen.Spec{}, func(t *testing.T, s *subject) {
		for name, edit := range map[string]fabrictest.Edit{
			"unknown application capability": func(root *common.ConfigGroup) {
				root.Groups["Application"].Values["Capabilities"].Value = msptest.Marshal(&common.Capabilities{Capabilities: map[string]*common.Capability{"V9_9": {}}})
			},
			"no BlockValidation": func(root *common.ConfigGroup) { delete(root.Groups["Orderer"].Policies, "BlockValidation") },
		} {
			t.Run(name, func(t *testing.T) {
				c := s.join(t)
				c.client.Submit(t, s.Update(t, c.name, c.config, edit), differ(s, badRequest, success))
			})
		}
		t.Run("unsigned envelope where anyone may write", func(t *testing.T) {
			c := s.join(t)
			anyone := &common.SignaturePolicyEnvelope{Rule: &common.SignaturePolicy{Type: &common.SignaturePolicy_NOutOf_{NOutOf: &common.SignaturePolicy_NOutOf{}}}}
			c.reconfigure(t, func(root *common.ConfigGroup) {
				root.Policies["Writers"].Policy = &common.Policy{Type: int32(common.Policy_SIGNATURE), Value: msptest.Marshal(anyone)}
			})
			c.wantVerdict(t, signedBy(stranger).apply(t, c.draft()), success)
			c.wantVerdict(t, &common.Envelope{Payload: c.transaction(t).Payload}, differ(s, forbidden, success))
		})
	})
}
