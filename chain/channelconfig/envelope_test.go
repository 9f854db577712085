package channelconfig_test

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/msp"
)

const endorser = common.HeaderType_ENDORSER_TRANSACTION

func TestCheckTransaction(t *testing.T) {
	f := newFixture(t)
	client := f.Client.Signer
	drafted := func(change func(*draft)) *common.Envelope {
		d := newDraft(client, endorser, []byte("data"))
		change(d)
		return d.sign(t)
	}
	ofType := func(kind common.HeaderType) *common.Envelope { return newDraft(client, kind, nil).sign(t) }
	withHeader := func(change func(*common.Header)) *common.Envelope {
		payload := newDraft(client, endorser, nil).payload()
		change(payload.Header)
		return signPayload(t, client, marshal(payload))
	}
	withAction := func(action *peer.ChaincodeEndorsedAction) *common.Envelope {
		return drafted(func(d *draft) {
			d.data = marshal(&peer.Transaction{Actions: []*peer.TransactionAction{
				{Header: marshal(d.header), Payload: marshal(&peer.ChaincodeActionPayload{Action: action})},
			}})
		})
	}
	good, padded := ofType(endorser), ofType(endorser)
	padded.ProtoReflect().SetUnknown([]byte("\x1a\x01x"))
	inMaintenance, open := f.with(t, enterMaintenance), f.with(t, anyoneWrites)
	for _, c := range []struct {
		name     string
		under    fixture
		envelope *common.Envelope
		want     verdict
	}{
		{"a client's", f, good, accepted},
		{"an orderer's", f, newDraft(f.Nodes[0].Signer, endorser, nil).sign(t), accepted},
		{"type 99", f, ofType(99), accepted},
		{"any epoch, no nonce", f, drafted(func(d *draft) { d.channel.Epoch, d.header.Nonce = 7, nil }), accepted},
		{"an endorsed action", f, withAction(&peer.ChaincodeEndorsedAction{}), accepted},
		{"no endorsed action", f, withAction(nil), bad("would crash peers")},
		{"nil", f, nil, bad("no payload")},
		{"no payload", f, &common.Envelope{Signature: good.Signature}, bad("no payload")},
		{"junk payload", f, signPayload(t, client, junk), bad("not a marshalled Payload")},
		{"no header", f, signPayload(t, client, marshal(&common.Payload{Data: junk})), bad("no header")},
		{"junk channel header", f, withHeader(func(h *common.Header) { h.ChannelHeader = junk }), bad("ChannelHeader")},
		{"junk signature header", f, withHeader(func(h *common.Header) { h.SignatureHeader = junk }), bad("SignatureHeader")},
		{"no signature header", f, withHeader(func(h *common.Header) { h.SignatureHeader = nil }), forbidden("identity is missing")},
		{"another channel", f, drafted(func(d *draft) { d.channel.ChannelId = "other" }), bad(`names channel "other"`)},
		{"CONFIG", f, ofType(common.HeaderType_CONFIG), bad("header type CONFIG ")},
		{"CONFIG_UPDATE", f, ofType(common.HeaderType_CONFIG_UPDATE), bad("header type CONFIG_UPDATE")},
		{"ORDERER_TRANSACTION", f, ofType(4), bad("header type ORDERER_TRANSACTION")},
		{"CONFIG in a second channel header field", f, withHeader(func(h *common.Header) { h.ChannelHeader = append(h.ChannelHeader, 8, 1) }), bad("header type CONFIG ")},
		{"an unknown field", f, padded, bad("unknown fields")},
		{"no signature", f, &common.Envelope{Payload: good.Payload}, forbidden("no signature")},
		{"signed by another", f, drafted(func(d *draft) { d.signer = f.Admin.Signer }), forbidden("does not match")},
		{"a member who is no writer", f, newDraft(f.Peer.Signer, endorser, nil).sign(t), forbidden("/Channel/Writers")},
		{"no Writers policy", f.with(t, remove("Writers")), good, bad(`no policy "/Channel/Writers"`)},
		{"anyone may write", open, &common.Envelope{Payload: good.Payload, Signature: junk}, accepted},
		{"anyone may write, but not unsigned", open, &common.Envelope{Payload: good.Payload}, forbidden("no signature")},
		{"maintenance", inMaintenance, good, verdict{"maintenance", channelconfig.ErrMaintenance}},
		{"an orderer's in maintenance", inMaintenance, newDraft(f.Nodes[0].Signer, endorser, nil).sign(t), verdict{"maintenance", channelconfig.ErrMaintenance}},
	} {
		t.Run(c.name, func(t *testing.T) {
			c.want.check(t, c.under.config.CheckTransaction(marshal(c.envelope)))
		})
	}
}

func TestSizeCountsPayloadAndSignature(t *testing.T) {
	f := newFixture(t).with(t, anyoneWrites)
	payload := newDraft(f.Client.Signer, endorser, nil).sign(t).Payload
	for extra, want := range []verdict{accepted, bad("raise BatchSize.AbsoluteMaxBytes")} {
		want.check(t, f.config.CheckTransaction(marshal(&common.Envelope{Payload: payload, Signature: make([]byte, maxEnvelope-len(payload)+extra)})))
	}
}

// Each of these decodes to a good envelope, and would stop every peer at its block.
func TestEnvelopesThatChangeWhenEncodedAgain(t *testing.T) {
	f := newFixture(t)
	good := newDraft(f.Client.Signer, endorser, nil).sign(t)
	payload, signature := marshal(&common.Envelope{Payload: good.Payload}), marshal(&common.Envelope{Signature: good.Signature})
	for name, raw := range map[string][]byte{
		"fields swapped":       slices.Concat(signature, payload),
		"payload twice":        slices.Concat(payload, payload, signature),
		"signature twice":      slices.Concat(payload, signature, signature),
		"an empty field first": slices.Concat([]byte{0x0a, 0}, payload, signature),
		"an overlong length":   slices.Concat(payload, []byte{0x12, signature[1] | 0x80, 0}, good.Signature),
		"an overlong tag":      slices.Concat(payload, []byte{0x92, 0}, signature[1:]),
	} {
		t.Run(name, func(t *testing.T) {
			var decoded common.Envelope
			wantError(t, proto.Unmarshal(raw, &decoded), "")
			accepted.check(t, f.config.CheckTransaction(marshal(&decoded)))
			bad("marshal it again").check(t, f.config.CheckTransaction(raw))
		})
	}
}

func TestMSPCasesInOneChannel(t *testing.T) {
	cases := msptest.Cases()
	var orgs []*mspproto.FabricMSPConfig
	for _, c := range cases {
		orgs = append(orgs, c.Config)
	}
	v3 := newFixture(t, orgs...)
	v2 := v3.with(t, enable("Capabilities", "V2_0"))
	for _, c := range cases {
		t.Run(c.Name, func(t *testing.T) {
			envelope, want := newDraft(c.Signer, endorser, nil).sign(t), accepted
			if !c.Writer {
				want = forbidden(c.Reason)
			}
			want.check(t, v3.config.CheckTransaction(marshal(envelope)))
			if _, ok := c.Signer.Key.(ed25519.PrivateKey); ok && c.Writer {
				want = forbidden("enable channel capability V3_0")
			}
			want.check(t, v2.config.CheckTransaction(marshal(envelope)))
			if err := v3.config.CheckCreatorExpiry(c.Signer.Serialize(), time.Now()); (err != nil) != c.Expired {
				t.Errorf("expiry: %v", err)
			}
		})
	}
}

func TestCheckCreatorExpiry(t *testing.T) {
	f := newFixture(t)
	end := f.Client.Signer.Certificate().NotAfter
	accepted.check(t, f.config.CheckCreatorExpiry(f.Client.Signer.Serialize(), end.Add(-time.Second)))
	bad("renew it").check(t, f.config.CheckCreatorExpiry(f.Client.Signer.Serialize(), end))
	accepted.check(t, f.config.CheckCreatorExpiry(junk, end))
}

func TestCheckTransactionDoesNotCopy(t *testing.T) {
	f := newFixture(t)
	raw := marshal(newDraft(f.Client.Signer, endorser, make([]byte, maxEnvelope/2)).sign(t))
	accepted.check(t, f.config.CheckTransaction(raw))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	accepted.check(t, f.config.CheckTransaction(raw))
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated > uint64(len(raw))/4 {
		t.Errorf("checking %d bytes allocates %d", len(raw), allocated)
	}
}

// FuzzCheckTransaction lets anyone write, so that only the checks of form stand between the input and a peer.
func FuzzCheckTransaction(f *testing.F) {
	open := newFixture(f).with(f, anyoneWrites)
	d := newDraft(open.Client.Signer, endorser, []byte("data"))
	f.Add(marshal(d.sign(f)))
	d.header.Creator = nil
	f.Add(marshal(d.sign(f)))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if open.config.CheckTransaction(raw) != nil {
			return
		}
		var (
			envelope common.Envelope
			payload  common.Payload
			header   common.ChannelHeader
		)
		wantError(t, proto.Unmarshal(raw, &envelope), "")
		wantError(t, proto.Unmarshal(envelope.Payload, &payload), "")
		wantError(t, proto.Unmarshal(payload.Header.GetChannelHeader(), &header), "")
		if len(envelope.Signature) == 0 || !bytes.Equal(marshal(&envelope), raw) || header.ChannelId != channel || header.Type == int32(common.HeaderType_CONFIG) {
			t.Errorf("a peer would stop at %v, with %v", &envelope, &header)
		}
	})
}

// BenchmarkCheckTransaction sets the whole check beside the one verification that it needs.
func BenchmarkCheckTransaction(b *testing.B) {
	f := newFixture(b)
	for _, size := range []int{3 << 10, 256 << 10} {
		envelope := newDraft(f.Client.Signer, endorser, make([]byte, size)).sign(b)
		raw := marshal(envelope)
		run := func(name string, check func() error) {
			b.Run(fmt.Sprintf("%dKiB/%s", size>>10, name), func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					if err := check(); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
		run("check", func() error { return f.config.CheckTransaction(raw) })
		run("verify", func() error { return msp.Verify(&f.Client.Key.PublicKey, envelope.Payload, envelope.Signature) })
	}
}
