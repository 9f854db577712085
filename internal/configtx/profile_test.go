package configtx

import (
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/msprules"
	"github.com/rcanopus/rcanopus/internal/yamlfile"
	"github.com/rcanopus/rcanopus/msp"
)

func TestProfileMakesChannel(t *testing.T) {
	s := newSite(t)
	config, err := s.genesis(t, sample(t))
	must(t, err)
	members, err := topology.FromConfig(config)
	must(t, err)
	tuning := topology.DefaultTuning()
	tuning.BatchInterval, tuning.PendingBytes = 50*time.Millisecond, 8<<20
	wanted, err := topology.New([]*topology.Group{{ID: 1, Name: "europe", Path: "eu", Superleaves: []*topology.Superleaf{{
		ID: 1, Name: "first", MSPID: "Orderer1MSP",
		Nodes: []*topology.Node{{ID: 1, Name: "first-1", Address: "one.first.example:7050", Certificate: s.Nodes[0].Certificate}},
	}}}}, tuning)
	must(t, err)
	wanted, err = wanted.WithProtocol(topology.Protocol2)
	must(t, err)
	if !members.Equal(wanted) || config.ConsensusType() != "etcdraft" {
		t.Errorf("the type is %q and the topology %q", config.ConsensusType(), config.KafkaBrokers())
	}
	if size := config.BatchSize(); size != (channelconfig.BatchSize{MaxMessageCount: 20, PreferredMaxBytes: 2 << 20, AbsoluteMaxBytes: 99 << 20}) {
		t.Errorf("BatchSize is %+v", size)
	}
	if endpoints := config.OrdererOrg("Orderer1MSP").Endpoints; !slices.Equal(endpoints, []string{"orderers.first.example:443"}) {
		t.Errorf("the endpoints are %q", endpoints)
	}
	var acls peer.ACLs
	must(t, proto.Unmarshal(config.Proto().ChannelGroup.Groups["Application"].Values["ACLs"].GetValue(), &acls))
	if acls.Acls["qscc/GetChainInfo"].GetPolicyRef() != "/Channel/Application/Writers" {
		t.Errorf("the ACLs are %v", &acls)
	}
	// The profile's Admins must win over the merged one, which any member meets.
	for signer, allowed := range map[*msp.Signer]bool{s.Admin.Signer: true, s.Client.Signer: false} {
		signature, err := signer.Sign(nil)
		must(t, err)
		if err := config.Policy("/Channel/Application/Admins").Evaluate(msp.SignedData{Identity: signer.Serialize(), Signature: signature}); (err == nil) != allowed {
			t.Errorf("%s as an admin: %v", signer.Certificate().Subject, err)
		}
	}
}

func TestMisspeltMSPInARuleIsFound(t *testing.T) {
	config, err := newSite(t).genesis(t, sample(t, "Orderer1MSP.admin", "Orderer1Msp.admin"))
	must(t, err)
	if found := config.Strangers(); len(found) != 1 || found["/Channel/Orderer/FirstOrderers/Admins"] != "Orderer1Msp" {
		t.Errorf("the strangers are %q", found)
	}
}

func toUTF16(text string) string {
	var raw []byte
	for _, unit := range utf16.Encode([]rune("\uFEFF" + strings.ReplaceAll(text, "\n", "\r\n"))) {
		raw = binary.LittleEndian.AppendUint16(raw, unit)
	}
	return string(raw)
}

func TestFilesAsPeopleSaveThemGiveTheSameConfig(t *testing.T) {
	s := newSite(t)
	wanted, err := s.genesis(t, sample(t))
	must(t, err)
	units, err := os.ReadFile(filepath.Join(s.dir, "org1", "config.yaml"))
	must(t, err)
	s.write(t, "org1/config.yaml", toUTF16(strings.ToLower(string(units))))
	s.write(t, "bg1-sl1-n1.pem", toUTF16("Bag Attributes\nsubject=node\n"+string(s.Nodes[0].Certificate)+"end of file"))
	for name, text := range map[string]string{
		"byte order mark and CRLF": "\uFEFF" + strings.ReplaceAll(sample(t), "\n", "\r\n"),
		"UTF-16":                   toUTF16(sample(t)),
		"letter case": sample(t, "Profiles", "PROFILES", "MSPDir", "mspdir", "Readers", "readers", "V3_0", "v3_0", "ImplicitMeta", "implicitmeta",
			"ANY", "any", "rcanopus", "RCanopus", "GetChainInfo", "getchaininfo", ".admin", ".Admin", "BatchInterval", "batch_interval"),
		"Windows path": sample(t, "MSPDir: org1", `MSPDir: .\org1\`),
	} {
		if config, err := s.genesis(t, text); err != nil {
			t.Errorf("%s: %v", name, err)
		} else if differences := wanted.Differences(config); len(differences) > 0 {
			t.Errorf("%s would %q", name, differences)
		}
	}
}

func TestProfileFaultsNameLineAndCause(t *testing.T) {
	s := newSite(t)
	s.write(t, "cut.pem", string(s.Nodes[0].Certificate[:200]))
	for _, test := range []struct{ old, replacement, wanted string }{
		{"MSPType: bccsp", "MSPType: other", "use bccsp or idemix"},
		{"SkipAsForeign: false", "SkipAsForeign: true", "needs a system channel"},
		{"MSPDir: org1", "MSPDir: nowhere", "put the organisation's root CA there"},
		{"Name: FirstOrderers", "Name: Société", "is not a legal name"},
		{"Port: 7051", "Port: 70510", "at most 65535"},
		{"- orderers.first.example:443", "- orderers.first.example", "write HOST:PORT"},
		{"Consortium: Traders", "Consortiums: {Traders: {}}", "system channel"},
		{"MaxMessageCount", "MaxMessageCuont", "use one of MaxMessageCount"},
		{"ALL Endorsement", "MOST Endorsement", "write ANY, ALL or MAJORITY"},
		{"'Orderer1MSP.admin')", "'Orderer1MSP.boss')", "is not a principal"},
		{"OR('Orderer1MSP.admin')", "OR(‘Orderer1MSP.admin’)", "with straight quotes"},
		{"OutOf(2,", "OutOf(5,", "5 out of 3"},
		{"OR('Orderer1MSP.admin')", strings.Repeat("OR(", 40), "nests more than 32 deep"},
		{"OR('Orderer1MSP.admin')", strings.Repeat("OR(", 40_000), "above the limit of 65536"},
		{"OrdererType: rcanopus", "OrdererType: kafka", "write rcanopus"},
		{"BatchInterval: 50ms", "BatchInterval: 2h", "out of range"},
		{"BatchInterval: 50ms", "BatchPause: 50ms", "use one of pipeline-depth"},
		{"Path: eu", "Paths: eu", "use one of Name, Path, Superleaves"},
		{"Name: europe", "Name: old europe", "letters, digits and inner hyphens"},
		{"Identity: bg1-sl1-n1.pem", "Identity: cut.pem", "no whole PEM certificate"},
	} {
		text := sample(t)
		line := strings.Count(text[:strings.Index(text, test.old)], "\n") + 1
		_, err := s.genesis(t, sample(t, test.old, test.replacement))
		wantError(t, err, fmt.Sprintf(`configtx.yaml", line %d: `, line), test.wanted)
	}
	_, err := s.genesis(t, sample(t, "bg1-sl1-n1.pem", "bg1-sl2-n1.pem"))
	wantError(t, err, `line 77: node 1 ("first-1"): its certificate is not valid in MSP "Orderer1MSP"`)
	_, err = s.genesis(t, sample(t, "MSPID: Orderer1MSP", "MSPID: Org1MSP"))
	wantError(t, err, `line 74: superleaf europe/first: no orderer organisation has MSP ID "Org1MSP"`)
	_, err = ReadProfile("testdata/configtx.yaml", "Other")
	wantError(t, err, `there is no profile "Other"; choose one of ["Trade"]`)
}

func TestSameConfigAsStockConfigtxgen(t *testing.T) {
	if os.Getenv("FABRIC_BIN") == "" {
		t.Skip("set FABRIC_BIN to the folder of stock Fabric's binaries to run this test")
	}
	s := newSite(t)
	for _, edits := range [][]string{nil, {"V3_0", "V2_0", "BatchTimeout: 1500ms", `Addresses: ["old.example:7050"]`}} {
		text := sample(t, edits...)
		profile, err := ReadProfile(s.write(t, "configtx.yaml", text), "Trade")
		must(t, err)
		ours, err := profile.Plan.Adopt("trade", profile.Config, 0)
		must(t, err)

		text, _, _ = strings.Cut(text, "OrdererType")
		s.write(t, "configtx.yaml", text+"OrdererType: etcdraft\n      EtcdRaft: {Consenters: [{Host: h, Port: 1, ClientTLSCert: bg1-sl1-n1.pem, ServerTLSCert: bg1-sl1-n1.pem}]}")
		path := filepath.Join(s.dir, "stock.block")
		command := exec.Command(filepath.Join(os.Getenv("FABRIC_BIN"), "configtxgen"), "-configPath", s.dir, "-profile", "Trade", "-channelID", "trade", "-outputBlock", path)
		if output, err := command.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		raw, err := os.ReadFile(path)
		must(t, err)
		var block common.Block
		must(t, proto.Unmarshal(raw, &block))
		stock, err := channelconfig.FromBlock(&block)
		must(t, err)
		adopted, err := profile.Plan.Adopt("trade", stock.Proto(), 0)
		must(t, err)
		if !proto.Equal(ours.Proto(), adopted.Proto()) {
			t.Errorf("with edits %q, configtxgen's config would %q", edits, ours.Differences(adopted))
		}
	}
}

// staysInFolder keeps a fuzzer from naming files outside the site.
func staysInFolder(text string) bool {
	return !strings.ContainsAny(text, `/\`) && !strings.Contains(text, "..")
}

func FuzzProfile(f *testing.F) {
	s := newSite(f)
	f.Add(strings.ReplaceAll(sample(f), "/", "-"))
	f.Fuzz(func(t *testing.T, text string) {
		root, err := yamlfile.Parse(filepath.Join(s.dir, "configtx.yaml"), []byte(text))
		if err != nil || !staysInFolder(text) {
			return
		}
		profile, err := readProfile(root, "")
		if err != nil {
			wantError(t, err, `configtx.yaml", line `)
		} else if profile.Plan != nil {
			if config, err := profile.Plan.Adopt("trade", profile.Config, 0); err == nil {
				_, err = topology.FromConfig(config)
				must(t, err)
			}
		}
	})
}

func FuzzSignatureRule(f *testing.F) {
	f.Add(`OutOf(2, 'A.peer', AND("B.admin", or('C.client')), 'A.member')`)
	f.Fuzz(func(t *testing.T, text string) {
		if policy, err := parseSignatureRule(text); err == nil {
			_, err = msprules.NewManager().SignaturePolicy(policy)
			must(t, err)
		}
	})
}
