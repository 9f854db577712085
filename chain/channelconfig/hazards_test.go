package channelconfig_test

import (
	"errors"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer/etcdraft"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer/smartbft"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

const prepare = `"rcanopus config prepare"`

var (
	protocol2     = enable("Orderer/Capabilities", "V2_0", channelconfig.RCanopusCapability, channelconfig.RCanopusV2Capability)
	stockChannel  = enable("Orderer/Capabilities", "V2_0")
	beforeFabric3 = all(enable("Capabilities", "V2_0"), remove("Orderer/Orderers"))
	oneConsenter  = &common.Orderers{ConsenterMapping: []*common.Consenter{{Id: 9, Host: "new", Port: 7050}}}
)

func acls(policies map[string]string) edit {
	value := &peer.ACLs{Acls: map[string]*peer.APIResource{}}
	for resource, policy := range policies {
		value.Acls[resource] = &peer.APIResource{PolicyRef: policy}
	}
	return set("Application/ACLs", value)
}

func metadata(kind string, raw []byte) edit {
	return set("Orderer/ConsensusType", &orderer.ConsensusType{Type: kind, Metadata: raw})
}

func raftConsenters(hosts ...string) []byte {
	value := &etcdraft.ConfigMetadata{Options: &etcdraft.Options{TickInterval: "1s"}}
	for _, host := range hosts {
		value.Consenters = append(value.Consenters, &etcdraft.Consenter{Host: host, Port: 7050})
	}
	return marshal(value)
}

func absoluteMax(bytes uint32) edit {
	return set("Orderer/BatchSize", &orderer.BatchSize{MaxMessageCount: 1, PreferredMaxBytes: 1, AbsoluteMaxBytes: bytes})
}

func onlyFor(path string, role mspproto.MSPRole_MSPRoleType, mspID string) edit {
	return setPolicy(path, common.Policy_SIGNATURE, marshal(&common.SignaturePolicyEnvelope{
		Rule:       &common.SignaturePolicy{Type: &common.SignaturePolicy_SignedBy{}},
		Identities: []*mspproto.MSPPrincipal{{Principal: marshal(&mspproto.MSPRole{MspIdentifier: mspID, Role: role})}},
	}))
}

func withSHA3(config *mspproto.FabricMSPConfig) *mspproto.FabricMSPConfig {
	config.CryptoConfig = &mspproto.FabricCryptoConfig{SignatureHashFamily: "SHA3"}
	return config
}

// everyOrdererOrg applies one edit to the group of each.
func (f fixture) everyOrdererOrg(change func(org string) edit) edit {
	var edits []edit
	for i := range f.OrdererOrgs {
		edits = append(edits, change(f.ordererOrg(i)))
	}
	return all(edits...)
}

// commit returns what a replica says of an update that a front end let through unchecked.
func (f fixture) commit(tb testing.TB, request *common.Envelope) error {
	tb.Helper()
	next, err := channelconfig.ApplyUnguarded(f.config, request)
	wantError(tb, err, "")
	content := marshal(&common.ConfigEnvelope{Config: next.Proto(), LastUpdate: request})
	_, err = f.config.CheckConfigTransaction(marshal(newDraft(f.Nodes[0].Signer, common.HeaderType_CONFIG, content).sign(tb)))
	return err
}

// wantVerdicts checks that a refusal comes from the front end under both protocols, and at commit only under protocol 2.
func (f fixture) wantVerdicts(tb testing.TB, change edit, want string) {
	tb.Helper()
	for under, atCommit := range map[fixture]string{f: "", f.with(tb, protocol2): want} {
		request := under.request(tb, change, f.allAdmins())
		_, err := under.propose(tb, request)
		bad(want).check(tb, err)
		_, err = under.config.Preview(marshal(under.compute(tb, change)))
		bad(want).check(tb, err)
		bad(atCommit).check(tb, under.commit(tb, request))
	}
}

func TestHazardsAreRefusedWhereAnUpdateBringsThemIn(t *testing.T) {
	f := newFixture(t)
	v2, bft := f.with(t, beforeFabric3), f.with(t, consensus("BFT", normal))
	endpoints := func(addresses ...string) edit {
		return f.everyOrdererOrg(func(org string) edit { return set(org+"/Endpoints", &common.OrdererAddresses{Addresses: addresses}) })
	}
	global := set("OrdererAddresses", &common.OrdererAddresses{Addresses: []string{"front.example:443"}})
	newOrg := func(path string, config *mspproto.FabricMSPConfig) edit {
		return all(setGroup(path, &common.ConfigGroup{ModPolicy: "Admins"}), setMSP(path, config))
	}
	root, edwards := msptest.NewCA("root"), msptest.NewCA("edwards", msptest.Ed25519)
	twoRoots := f.ApplicationOrg.MSPConfig()
	twoRoots.RootCerts = append(twoRoots.RootCerts, edwards.PEM())
	edwardsRoot := setMSP(org1, twoRoots)
	edwardsAdmin, edwardsTLS := msptest.Config("Org2MSP", root), msptest.Config("Org2MSP", root)
	edwardsAdmin.FabricNodeOus, edwardsAdmin.Admins = msptest.NodeOUs(root), [][]byte{root.Issue("admin", msptest.Ed25519, msptest.OU("admin")).PEM()}
	edwardsTLS.TlsRootCerts = [][]byte{edwards.PEM()}
	adminsWrite := f.everyOrdererOrg(func(org string) edit { return onlyFor(org+"/Writers", mspproto.MSPRole_ADMIN, f.OrdererOrgs[0].MSPID) })
	sha3 := setMSP(f.ordererOrg(3), withSHA3(f.OrdererOrgs[3].MSPConfig()))
	policy := f.Config.ChannelGroup.Groups["Orderer"].Policies["BlockValidation"].Policy.Value
	crashingACL := acls(map[string]string{"peer/Propose": "/Channel"})
	for _, c := range []struct {
		name   string
		under  fixture
		change edit
		want   string
	}{
		{"an ACL of the Channel group", f, crashingACL, `ACL of "peer/Propose" names the group /Channel`},
		{"a second such ACL", f.with(t, crashingACL), acls(map[string]string{"peer/Propose": "/Channel", "qscc/GetChainInfo": "/Channel"}), "qscc/GetChainInfo"},
		{"other ACLs", f, acls(map[string]string{"a": "/Channel/Readers", "b": "Channel", "c": "", "d": "/Channel/"}), ""},

		{"SHA3 for orderers", f, sha3, "use SHA2"},
		{"SHA3 for orderers to come", v2, newOrg("Orderer/New", withSHA3(msptest.Config("NewMSP", root))), "use SHA2"},
		{"the first nodes under SHA3", f.with(t, sha3, onlyFor("Orderer/BlockValidation", mspproto.MSPRole_MEMBER, "Org1MSP")),
			setPolicy("Orderer/BlockValidation", common.Policy_SIGNATURE, policy), "use SHA2"},
		{"SHA3 for clients", f, newOrg("Application/Org2", withSHA3(msptest.Config("Org2MSP", root))), ""},

		{"no endpoint to dial", f, endpoints("orderer", ":7050", "orderer:0", "orderer:http", "orderer:65536", "grpcs://orderer:7050", ""), "nobody to dial"},
		{"no endpoint at all", v2, endpoints(), "nobody to dial"},
		{"bad endpoints hide global addresses", v2, all(endpoints("orderer"), global), "nobody to dial"},
		{"only global addresses", v2, all(endpoints(), global), ""},
		{"one endpoint to dial", f, endpoints("orderer", "[::1]:7050"), ""},

		{"no Readers", f, remove("Readers"), "no policy /Channel/Readers"},
		{"maintenance without Readers", f.with(t, remove("Orderer/Readers")), enterMaintenance, "no policy /Channel/Orderer/Readers"},
		{"no Writers", f, remove("Writers"), "no orderer meets policy /Channel/Writers"},
		{"no node writes", f, adminsWrite, "no orderer meets policy /Channel/Writers"},
		{"maintenance with no way out", f.with(t, anyoneWrites, adminsWrite), enterMaintenance, "no orderer meets policy /Channel/Orderer/Writers"},
		{"one node writes", f, onlyFor("Writers", mspproto.MSPRole_MEMBER, f.OrdererOrgs[3].MSPID), ""},
		{"no room for an update", f, absoluteMax(20_000), "no later update could be ordered"},
		{"room for an update", f, absoluteMax(50_000), ""},

		{"an empty Orderers value before V3_0", v2, setRaw("Orderer/Orderers", nil), "/Channel/Orderer/Orderers crashes Fabric 2.5 peers"},
		{"one in the Channel group", v2, setRaw("Orderers", nil), "/Channel/Orderers crashes Fabric 2.5 peers"},
		{"back from V3_0 with one", f, all(enable("Capabilities", "V2_0"), setRaw("Orderer/Orderers", nil)), "crashes Fabric 2.5 peers"},
		{"back from V3_0 with none", f, beforeFabric3, ""},
		{"an Ed25519 root before V3_0", v2, edwardsRoot, "has an Ed25519 key"},
		{"an Ed25519 intermediate", v2, newOrg("Orderer/New", msptest.Config("NewMSP", root, root.Issue("ca", msptest.AsCA, msptest.Ed25519))), "has an Ed25519 key"},
		{"an Ed25519 admin", v2, newOrg("Application/Org2", edwardsAdmin), "has an Ed25519 key"},
		{"an Ed25519 TLS CA", v2, newOrg("Application/Org2", edwardsTLS), ""},
		{"an Ed25519 root under V3_0", f, edwardsRoot, ""},
		{"back from V3_0 with that root", f.with(t, edwardsRoot), beforeFabric3, "has an Ed25519 key"},

		{"a Raft consenter", f, metadata("etcdraft", raftConsenters("new")), prepare},
		{"another Raft consenter", f.with(t, metadata("etcdraft", raftConsenters("old"))), metadata("etcdraft", raftConsenters("new")), prepare},
		{"a Raft consenter under BFT", bft, metadata("BFT", raftConsenters("new")), prepare},
		{"junk for Raft", f, metadata("etcdraft", []byte{0xff, 0xff}), prepare},
		{"junk for BFT", bft, metadata("BFT", []byte("\x1a\x01\xff")), prepare},
		{"consenters in the Channel group", f, set("Orderers", oneConsenter), prepare},
		{"an emptied Orderers value", f, setRaw("Orderer/Orderers", nil), prepare},
		{"a removed Orderers value", f, remove("Orderer/Orderers"), prepare},
		{"Raft options", f, metadata("etcdraft", raftConsenters()), ""},
		{"BFT options", bft, metadata("BFT", marshal(&smartbft.Options{RequestBatchMaxCount: 1, RequestBatchMaxInterval: "1s"})), ""},
		{"the last Raft consenter goes", f.with(t, metadata("etcdraft", raftConsenters("old"))), metadata("etcdraft", nil), ""},
	} {
		t.Run(c.name, func(t *testing.T) { c.under.wantVerdicts(t, c.change, c.want) })
	}
}

func TestChannelWithHazardsTakesOtherUpdates(t *testing.T) {
	f := newFixture(t)
	wantError(t, errors.Join(f.config.Hazards()...), "")
	root := msptest.NewCA("edwards", msptest.Ed25519)
	f = f.with(t, beforeFabric3, acls(map[string]string{"peer/Propose": "/Channel"}), setRaw("Orderer/Orderers", nil), set("Orderers", oneConsenter),
		setMSP(f.ordererOrg(3), withSHA3(f.OrdererOrgs[3].MSPConfig())), metadata("etcdraft", raftConsenters("old")), remove("Readers"),
		f.everyOrdererOrg(func(org string) edit { return remove(org + "/Endpoints") }),
		setGroup("Application/Org2", &common.ConfigGroup{}), setMSP("Application/Org2", msptest.Config("Org2MSP", root)))
	if hazards := f.config.Hazards(); len(hazards) != 9 {
		t.Errorf("want nine hazards, got %d: %v", len(hazards), hazards)
	}
	f.wantVerdicts(t, newTimeout, "")
}

// The update that moves a channel to protocol 2 is still judged by nodes under protocol 1.
func TestUpgradeCommitsWithAHazard(t *testing.T) {
	f := newFixture(t)
	request := f.request(t, all(protocol2, metadata("etcdraft", junk)), f.allAdmins())
	_, err := f.propose(t, request)
	wantError(t, err, prepare)
	wantError(t, f.commit(t, request), "")
}

func TestStockChannelKeepsItsConsentersUntilTheSwitch(t *testing.T) {
	f := newFixture(t).with(t, stockChannel, metadata("etcdraft", raftConsenters("old")))
	for _, c := range []struct {
		change edit
		want   string
	}{
		{metadata("etcdraft", raftConsenters("old", "new")), ""},
		{remove("Orderer/Orderers"), ""},
		{protocol2, prepare},
		{all(protocol2, metadata("etcdraft", raftConsenters())), ""},
	} {
		_, err := f.propose(t, f.request(t, c.change, f.allAdmins()))
		wantError(t, err, c.want)
	}
}
