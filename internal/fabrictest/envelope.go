package fabrictest

import (
	"crypto/rand"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-config/configtx"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

// Draft is an envelope that can still be changed before it is signed.
type Draft struct {
	Signer chain.Signer
	Header *common.ChannelHeader
	Data   []byte
	// Spoil, if set, has the last word on the payload.
	Spoil func(*common.Payload)
}

// NewDraft returns a draft with a fresh transaction ID and the current time.
func NewDraft(signer chain.Signer, headerType common.HeaderType, channel string, data []byte) *Draft {
	return &Draft{Signer: signer, Data: data, Header: &common.ChannelHeader{
		Type: int32(headerType), ChannelId: channel, TxId: rand.Text(), Timestamp: timestamppb.Now(),
	}}
}

// Transaction returns an ordinary envelope.
func Transaction(tb testing.TB, signer chain.Signer, channel string, data []byte) *common.Envelope {
	tb.Helper()
	return NewDraft(signer, common.HeaderType_MESSAGE, channel, data).Sign(tb)
}

// Sign returns the envelope, with a fresh nonce.
func (d *Draft) Sign(tb testing.TB) *common.Envelope {
	tb.Helper()
	payload := &common.Payload{Data: d.Data, Header: &common.Header{ChannelHeader: msptest.Marshal(d.Header), SignatureHeader: signatureHeader(d.Signer)}}
	if d.Spoil != nil {
		d.Spoil(payload)
	}
	raw := msptest.Marshal(payload)
	signature, err := d.Signer.Sign(raw)
	Must(tb, err)
	return &common.Envelope{Payload: raw, Signature: signature}
}

func signatureHeader(signer chain.Signer) []byte {
	return msptest.Marshal(&common.SignatureHeader{Creator: signer.Serialize(), Nonce: []byte(rand.Text())})
}

// Edit changes the root group of a config.
type Edit func(*common.ConfigGroup)

// ComputeUpdate has Fabric's own library work out the update that makes an edit.
func ComputeUpdate(tb testing.TB, channel string, config *common.Config, edit Edit) *common.ConfigUpdate {
	tb.Helper()
	tx := configtx.New(config)
	edit(tx.UpdatedConfig().ChannelGroup)
	raw, err := tx.ComputeMarshaledUpdate(channel)
	Must(tb, err)
	update := &common.ConfigUpdate{}
	Must(tb, proto.Unmarshal(raw, update))
	return update
}

// UpdateDraft returns a CONFIG_UPDATE that approvers have signed. The first of them sends it.
func UpdateDraft(tb testing.TB, update *common.ConfigUpdate, approvers ...chain.Signer) *Draft {
	tb.Helper()
	content := &common.ConfigUpdateEnvelope{ConfigUpdate: msptest.Marshal(update)}
	for _, approver := range approvers {
		header := signatureHeader(approver)
		signature, err := approver.Sign(slices.Concat(header, content.ConfigUpdate))
		Must(tb, err)
		content.Signatures = append(content.Signatures, &common.ConfigSignature{SignatureHeader: header, Signature: signature})
	}
	return NewDraft(approvers[0], common.HeaderType_CONFIG_UPDATE, update.ChannelId, msptest.Marshal(content))
}

// Update returns the envelope of an edit that the site's admins approve. The orderer's admin sends it.
func (s *Site) Update(tb testing.TB, channel string, config *common.Config, edit Edit) *common.Envelope {
	tb.Helper()
	return UpdateDraft(tb, ComputeUpdate(tb, channel, config, edit), s.OrdererAdmins[0].Signer, s.Admin.Signer).Sign(tb)
}

// SetOrdererValue replaces a value of the Orderer group.
func SetOrdererValue(name string, value proto.Message) Edit {
	return func(root *common.ConfigGroup) { root.Groups["Orderer"].Values[name].Value = msptest.Marshal(value) }
}

// SetBatchTimeout is a harmless edit.
func SetBatchTimeout(timeout string) Edit {
	return SetOrdererValue("BatchTimeout", &orderer.BatchTimeout{Timeout: timeout})
}
