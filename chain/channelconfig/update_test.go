package channelconfig_test

import (
	"slices"
	"testing"
	"time"

	"github.com/hyperledger/fabric-config/configtx"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

type people = []*netgen.Identity

var (
	newTimeout = set("Orderer/BatchTimeout", &orderer.BatchTimeout{Timeout: "5s"})
	anchorPeer = set(org1+"/AnchorPeers", &peer.AnchorPeers{AnchorPeers: []*peer.AnchorPeer{{Host: "peer0", Port: 7051}}})
)

func (f fixture) allAdmins() people { return append(slices.Clone(f.OrdererAdmins), f.Admin) }

// compute has Fabric's own library work out the update.
func (f fixture) compute(tb testing.TB, change edit) *common.ConfigUpdate {
	tb.Helper()
	tx := configtx.New(f.config.Proto())
	change(tx.UpdatedConfig().ChannelGroup)
	raw, err := tx.ComputeMarshaledUpdate(channel)
	wantError(tb, err, "")
	update := &common.ConfigUpdate{}
	wantError(tb, proto.Unmarshal(raw, update), "")
	return update
}

func signUpdate(tb testing.TB, update []byte, admins people) *common.ConfigUpdateEnvelope {
	signed := &common.ConfigUpdateEnvelope{ConfigUpdate: update}
	for _, admin := range admins {
		header := chain.SignatureHeader(admin.Signer.Serialize())
		signature := signPayload(tb, admin.Signer, slices.Concat(header, update)).Signature
		signed.Signatures = append(signed.Signatures, &common.ConfigSignature{SignatureHeader: header, Signature: signature})
	}
	return signed
}

func send(tb testing.TB, sender *netgen.Identity, signed *common.ConfigUpdateEnvelope) *common.Envelope {
	return newDraft(sender.Signer, common.HeaderType_CONFIG_UPDATE, marshal(signed)).sign(tb)
}

// request returns an update that the admins signed and an orderer's admin sent.
func (f fixture) request(tb testing.TB, change edit, admins people) *common.Envelope {
	return send(tb, f.OrdererAdmins[0], signUpdate(tb, marshal(f.compute(tb, change)), admins))
}

// propose also checks that a replica, and a node that reads the block, come to the same config.
func (f fixture) propose(tb testing.TB, request *common.Envelope) (fixture, error) {
	tb.Helper()
	raw, next, err := f.config.ProposeUpdate(request, f.Nodes[0].Signer, time.Now())
	if err != nil {
		return f, err
	}
	replayed, err := f.config.CheckConfigTransaction(raw)
	wantError(tb, err, "")
	read, err := channelconfig.FromBlock(chain.NewBlock(1, nil, [][]byte{raw}))
	wantError(tb, err, "")
	if next.Sequence() != f.config.Sequence()+1 || !proto.Equal(next.Proto(), replayed.Proto()) || !proto.Equal(next.Proto(), read.Proto()) {
		tb.Fatal("the proposer, a replica and a reader do not have the same next config")
	}
	return fixture{f.Network, next}, nil
}

func withoutVersions(group *common.ConfigGroup) *common.ConfigGroup {
	group.Version = 0
	for _, value := range group.Values {
		value.Version = 0
	}
	for _, policy := range group.Policies {
		policy.Version = 0
	}
	for _, member := range group.Groups {
		withoutVersions(member)
	}
	return group
}

func TestUpdates(t *testing.T) {
	f := newFixture(t)
	everyone, orderers := f.allAdmins(), f.OrdererAdmins
	org2 := all(setGroup("Application/Org2", &common.ConfigGroup{ModPolicy: "Admins"}), setMSP("Application/Org2", msptest.Config("Org2MSP", msptest.NewCA("root"))))
	renamed := f.ApplicationOrg.MSPConfig()
	renamed.Name = "Renamed"
	v2, paused := f.with(t, enable("Capabilities", "V2_0")), f.with(t, enterMaintenance)
	for _, c := range []struct {
		name   string
		under  fixture
		change edit
		admins people
		want   string
	}{
		{"a majority of orderer admins", f, newTimeout, orderers[:3], ""},
		{"half of them", f, newTimeout, orderers[:2], "changing value /Channel/Orderer/BatchTimeout needs policy"},
		{"one of them thrice", f, newTimeout, slices.Repeat(orderers[:1], 3), "1 distinct signers"},
		{"nodes, not admins", f, newTimeout, f.Nodes, "not enough"},
		{"only the sender signs", f, newTimeout, nil, "nobody signed"},
		{"an organisation adds a value", f, anchorPeer, people{f.Admin}, ""},
		{"others add it", f, anchorPeer, orderers, "changing group /Channel/Application/Org1MSP"},
		{"two changes, one authorised", f, all(newTimeout, anchorPeer), orderers, "Org1MSP/Admins"},
		{"an organisation joins", f, org2, people{f.Admin}, ""},
		{"an organisation leaves", f.with(t, org2), remove(org1), people{f.Admin}, "/Channel/Application/Admins"},
		{"a value goes", f, remove("Orderer/ChannelRestrictions"), orderers, ""},
		{"an absolute mod_policy", f.with(t, setModPolicy("Orderer/BatchTimeout", "/Channel/Application/Admins")), newTimeout, people{f.Admin}, ""},
		{"a mod_policy in a subgroup", f.with(t, setModPolicy("Orderer/BatchTimeout", f.OrdererOrgs[1].MSPID+"/Admins")), newTimeout, orderers[1:2], ""},
		{"a missing mod_policy", f.with(t, setModPolicy("Orderer/BatchTimeout", "Gone")), newTimeout, everyone, "no policy"},
		{"the old mod_policy decides", f, setModPolicy("Orderer/BatchTimeout", "/Channel/Application/Admins"), people{f.Admin}, "/Channel/Orderer/Admins"},
		{"an empty mod_policy", f, setModPolicy("Orderer/BatchTimeout", ""), everyone, "name a policy"},
		{"an invalid value", f, set("Orderer/BatchSize", &orderer.BatchSize{}), everyone, "make all three positive"},
		{"Idemix", f, idemix, everyone, "Org1MSP uses Idemix"},
		{"a new MSP ID", f, setMSP(org1, renamed), everyone, "cannot change its MSP ID"},
		{"no Application group", f, remove("Application"), everyone, "removes the Application group"},
		{"no BlockValidation", f, remove("Orderer/BlockValidation"), everyone, "no more blocks"},
		{"an unknown application capability", f, enable("Application/Capabilities", "V2_5", "V9"), everyone, `capability "V9"`},
		{"one that the channel had", f.with(t, enable("Application/Capabilities", "V9")), newTimeout, everyone, ""},
		{"up to V3_0", v2, enable("Capabilities", "V3_0"), everyone, ""},
		{"up to V3_0 as rcanopus", v2.with(t, consensus("rcanopus", normal)), enable("Capabilities", "V3_0"), everyone, "pull no blocks"},
		{"into maintenance", f, enterMaintenance, orderers, ""},
		{"into maintenance, and more", f, all(enterMaintenance, newTimeout), orderers, "nothing else"},
		{"into maintenance with a new type", f, consensus("BFT", maintenance), orderers, "nothing else"},
		{"into maintenance with new metadata", f, set("Orderer/ConsensusType", &orderer.ConsensusType{Type: "etcdraft", State: maintenance, Metadata: junk}), orderers, "nothing else"},
		{"into maintenance, too early", f.with(t, enable("Orderer/Capabilities", "V1_1")), enterMaintenance, orderers, "V1_4_2"},
		{"a new type at once", f, consensus("BFT", normal), orderers, "only in maintenance mode"},
		{"a new type in maintenance", paused, all(consensus("BFT", maintenance), newTimeout), orderers, ""},
		{"out of maintenance", paused, consensus("etcdraft", normal), orderers, ""},
		{"out of maintenance with a new type", paused, consensus("BFT", normal), orderers, "nothing else"},
	} {
		t.Run(c.name, func(t *testing.T) {
			next, err := c.under.propose(t, c.under.request(t, c.change, c.admins))
			bad(c.want).check(t, err)
			if err == nil && !proto.Equal(withoutVersions(next.config.Proto().ChannelGroup), c.under.edited(c.change).ChannelGroup) {
				t.Error("the next config is not the one asked for")
			}
		})
	}
}

func TestMalformedUpdates(t *testing.T) {
	f := newFixture(t)
	written := func(u *common.ConfigUpdate) *common.ConfigGroup { return u.WriteSet.Groups["Orderer"] }
	for want, damage := range map[string]func(*common.ConfigUpdate){
		`for channel "other"`:       func(u *common.ConfigUpdate) { u.ChannelId = "other" },
		"changes nothing":           func(u *common.ConfigUpdate) { u.WriteSet = u.ReadSet },
		"at version 1, but it is":   func(u *common.ConfigUpdate) { u.ReadSet.Version = 1 },
		"which does not exist":      func(u *common.ConfigUpdate) { setRaw("Missing", nil)(u.ReadSet) },
		"in the read set":           func(u *common.ConfigUpdate) { setRaw("..", nil)(u.ReadSet) },
		"in the write set":          func(u *common.ConfigUpdate) { setRaw("", nil)(u.WriteSet) },
		"but its next version is 1": func(u *common.ConfigUpdate) { written(u).Values["BatchTimeout"].Version = 2 },
		"must start at 0":           func(u *common.ConfigUpdate) { written(u).Values["New"] = written(u).Values["BatchTimeout"] },
		"but not to its group":      func(u *common.ConfigUpdate) { setRaw("Orderer/New", nil)(u.WriteSet) },
	} {
		t.Run(want, func(t *testing.T) {
			update := f.compute(t, newTimeout)
			damage(update)
			_, err := f.propose(t, send(t, f.Admin, signUpdate(t, marshal(update), f.allAdmins())))
			bad(want).check(t, err)
		})
	}
}

func TestUpdateEnvelopes(t *testing.T) {
	f := newFixture(t)
	paused := f.with(t, enterMaintenance)
	signed := signUpdate(t, marshal(f.compute(t, newTimeout)), f.OrdererAdmins)
	withSignatures := func(list ...*common.ConfigSignature) *common.Envelope {
		return send(t, f.Client, &common.ConfigUpdateEnvelope{ConfigUpdate: signed.ConfigUpdate, Signatures: list})
	}
	after, err := f.propose(t, send(t, f.Client, signed))
	wantError(t, err, "")
	// The update fits, but the transaction holds the whole config as well.
	tight := f.with(t, set("Orderer/BatchSize", &orderer.BatchSize{MaxMessageCount: 1, PreferredMaxBytes: 1, AbsoluteMaxBytes: 10_000}))
	for _, c := range []struct {
		name     string
		under    fixture
		envelope *common.Envelope
		want     verdict
	}{
		{"sent by no writer", f, send(t, f.Peer, signed), forbidden("/Channel/Writers")},
		{"sent by a client in maintenance", paused, send(t, f.Client, signed), forbidden("/Channel/Orderer/Writers")},
		{"replayed", after, send(t, f.Client, signed), bad("compute the update again")},
		{"too large a result", tight, send(t, f.Client, signed), bad("not this orderer's config transaction")},
		{"nil", f, nil, bad("no payload")},
		{"another type", f, newDraft(f.Client.Signer, endorser, marshal(signed)).sign(t), bad("not CONFIG_UPDATE")},
		{"junk data", f, newDraft(f.Client.Signer, common.HeaderType_CONFIG_UPDATE, junk).sign(t), bad("ConfigUpdateEnvelope")},
		{"junk update", f, send(t, f.Client, signUpdate(t, junk, nil)), bad("not a marshalled ConfigUpdate")},
		{"junk signature header", f, withSignatures(&common.ConfigSignature{SignatureHeader: junk}), bad("config signature 0")},
		{"signatures on another update", f, withSignatures(signUpdate(t, junk, f.OrdererAdmins).Signatures...), bad("does not match")},
		{"too many signatures", f, withSignatures(slices.Repeat([]*common.ConfigSignature{{}}, 1025)...), bad("1025 signatures")},
	} {
		t.Run(c.name, func(t *testing.T) {
			_, err := c.under.propose(t, c.envelope)
			c.want.check(t, err)
		})
	}
}

func TestEmptyModPoliciesBecomeAdmins(t *testing.T) {
	f := newFixture(t).with(t, setModPolicy("HashingAlgorithm", ""), func(root *common.ConfigGroup) {
		root.Groups["Application"].ModPolicy, root.Policies["Readers"].ModPolicy = "", ""
	})
	next, err := f.propose(t, f.request(t, newTimeout, f.OrdererAdmins))
	wantError(t, err, "")
	want := proto.CloneOf(f.Config.ChannelGroup)
	newTimeout(want)
	want.Groups["Orderer"].Values["BatchTimeout"].Version = 1
	if !proto.Equal(next.config.Proto().ChannelGroup, want) {
		t.Errorf("got %v", next.config.Proto())
	}
}

// A stock peer would crash on each of these, at once or at the next config block.
func TestForgedConfigTransactions(t *testing.T) {
	f := newFixture(t).with(t, anyoneWrites)
	request := f.request(t, newTimeout, f.OrdererAdmins)
	next, err := f.propose(t, request)
	wantError(t, err, "")
	stranger := msptest.NewCA("root").Issue("stranger").As("Org1MSP")
	type content = common.ConfigEnvelope
	for _, c := range []struct {
		name   string
		change func(*draft, *content)
		want   verdict
	}{
		{"unchanged", func(*draft, *content) {}, accepted},
		{"stale", func(_ *draft, c *content) { c.Config.Sequence = 0 }, bad("sequence 0")},
		{"no config", func(_ *draft, c *content) { c.Config = nil }, bad("sequence 0")},
		{"more than the update", func(_ *draft, c *content) { anchorPeer(c.Config.ChannelGroup) }, bad("another config")},
		{"no update", func(_ *draft, c *content) { c.LastUpdate = nil }, bad("last_update")},
		{"an unauthorised update", func(_ *draft, c *content) { c.LastUpdate = f.request(t, newTimeout, nil) }, bad("nobody signed")},
		{"epoch 1", func(d *draft, _ *content) { d.channel.Epoch = 1 }, bad("epoch 0")},
		{"no nonce", func(d *draft, _ *content) { d.header.Nonce = nil }, bad("needs a nonce")},
		{"another channel", func(d *draft, _ *content) { d.channel.ChannelId = "other" }, bad("names channel")},
		{"another type", func(d *draft, _ *content) { d.channel.Type = int32(endorser) }, bad("not CONFIG")},
		{"a bad signature", func(d *draft, _ *content) { d.signer = stranger }, forbidden("does not match")},
		{"a stranger's", func(d *draft, _ *content) { d.signer, d.header.Creator = stranger, stranger.Serialize() }, forbidden("not validly issued")},
	} {
		t.Run(c.name, func(t *testing.T) {
			d, inner := newDraft(f.Nodes[0].Signer, common.HeaderType_CONFIG, nil), &content{Config: next.config.Proto(), LastUpdate: request}
			c.change(d, inner)
			d.data = marshal(inner)
			_, err := f.config.CheckConfigTransaction(marshal(d.sign(t)))
			c.want.check(t, err)
		})
	}
}

// FuzzUpdate signs whatever it is given, to reach the rules behind the signatures.
func FuzzUpdate(f *testing.F) {
	network := newFixture(f)
	for _, change := range []edit{newTimeout, anchorPeer, enterMaintenance, remove(network.ordererOrg(0))} {
		f.Add(marshal(network.compute(f, change)))
	}
	f.Fuzz(func(t *testing.T, update []byte) {
		if _, err := network.propose(t, send(t, network.Client, signUpdate(t, update, network.allAdmins()))); err == nil {
			_, err = network.propose(t, send(t, network.Client, signUpdate(t, update, people{network.Client})))
			wantError(t, err, "needs policy")
		}
	})
}

// FuzzConfigTransaction cannot sign an update, so nothing that it makes may pass.
func FuzzConfigTransaction(f *testing.F) {
	network := newFixture(f).with(f, anyoneWrites)
	f.Add(marshal(&common.ConfigEnvelope{Config: &common.Config{Sequence: 1}, LastUpdate: network.request(f, newTimeout, nil)}))
	f.Fuzz(func(t *testing.T, content []byte) {
		if _, err := network.config.CheckConfigTransaction(marshal(newDraft(network.Nodes[0].Signer, common.HeaderType_CONFIG, content).sign(t))); err == nil {
			t.Error("a config transaction passes that no admin signed")
		}
	})
}
