package config

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/configfile"
	"github.com/rcanopus/rcanopus/internal/envelope"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
	"github.com/rcanopus/rcanopus/msp"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// offline makes a 1x4x2 network in the current folder, with its config.block.
func offline(t *testing.T, protocol string) *netgen.Network {
	t.Chdir(t.TempDir())
	network, err := netgen.Generate(netgen.Spec{Shape: [][]int{{2, 2, 2, 2}}, PeerProtocol: protocol})
	must(t, err)
	must(t, network.WriteCrypto("."))
	must(t, configfile.Write("config.block", network.Genesis, false))
	return network
}

// expect runs a command line, whose output or error must say all that is wanted.
func expect(t *testing.T, succeeds bool, line string, wanted ...string) {
	t.Helper()
	var out strings.Builder
	command := Command()
	command.SetArgs(strings.Fields(line))
	command.SetOut(&out)
	command.SetErr(&out)
	err := command.ExecuteContext(t.Context())
	if (err == nil) != succeeds || slices.ContainsFunc(wanted, func(part string) bool { return !strings.Contains(out.String(), part) }) {
		t.Fatalf("config %s: want %q, got %v and\n%s", line, wanted, err, &out)
	}
}

func as(member *netgen.Identity) string {
	return " --block config.block --msp-id " + member.Org.MSPID + " --msp " + member.MSPDir()
}

func TestAdminsSignCopiesOffline(t *testing.T) {
	network := offline(t, "")
	admins := network.OrdererAdmins
	expect(t, true, "prepare --block config.block --output a.tx --remove-node bg1-sl4-n2 --set batch-interval=75ms",
		"remove node bg1-sl4-n2 (bg1/sl4, 127.0.0.1:7120)", "set batch-interval to 75ms", "set the endpoints of Orderer4MSP to 127.0.0.1:7110",
		"change policy /Channel/Orderer/BlockValidation", "Afterwards it tolerates", `["/Channel/Orderer/Admins" "/Channel/Orderer/Orderer4MSP/Admins"]`)
	unsigned, err := os.ReadFile("a.tx")
	must(t, err)
	must(t, os.WriteFile("b.tx", unsigned, 0o644))
	expect(t, true, "sign a.tx"+as(admins[0]))
	expect(t, true, "sign a.tx"+as(admins[1]))
	expect(t, true, "sign a.tx"+as(admins[0]), `Signed by: "Orderer2MSP", "Orderer1MSP".`, "Still needed")
	expect(t, true, "sign b.tx"+as(admins[3]), `meet ["/Channel/Orderer/Admins"]`)
	expect(t, true, "show --block config.block a.tx b.tx a.tx", `Signed by: "Orderer2MSP", "Orderer1MSP", "Orderer4MSP".`, "The signatures are enough.")

	update, err := readUpdates([]string{"a.tx", "b.tx"})
	must(t, err)
	data, err := proto.Marshal(update.ConfigUpdateEnvelope)
	must(t, err)
	request, err := envelope.New(admins[0].Signer, common.HeaderType_CONFIG_UPDATE, network.Channel, data)
	must(t, err)
	current, err := readConfig("config.block")
	must(t, err)
	_, next, err := current.ProposeUpdate(request, network.Nodes[0].Signer, time.Now())
	must(t, err)

	block, err := netgen.GenesisBlock(network.Channel, next.Proto())
	must(t, err)
	must(t, configfile.Write("config.block", block, true))
	expect(t, true, "show --block config.block", "config sequence 1", "75ms")
	expect(t, false, "sign b.tx"+as(admins[2]), "fetch the current config")
}

// osnadmin sends the file as it is, and an orderer takes no unsigned envelope.
func TestSignedFileIsARequestThatOrderersTake(t *testing.T) {
	network := offline(t, "")
	expect(t, true, "prepare --block config.block --output a.tx --set batch-interval=75ms")
	for _, admin := range network.OrdererAdmins[:3] {
		expect(t, true, "sign a.tx"+as(admin))
	}
	raw, err := os.ReadFile("a.tx")
	must(t, err)
	var request common.Envelope
	must(t, proto.Unmarshal(raw, &request))
	current, err := readConfig("config.block")
	must(t, err)
	must(t, current.Policy("/Channel/Writers").Evaluate(msp.SignedData{
		Identity: network.OrdererAdmins[2].Signer.Serialize(), Message: request.Payload, Signature: request.Signature,
	}))
	_, _, err = current.ProposeUpdate(&request, network.Nodes[0].Signer, time.Now())
	must(t, err)
}

func TestNewCAAndCertificateAreShownToSigners(t *testing.T) {
	network := offline(t, "")
	org, newCA := network.OrdererOrgs[0], network.OrdererOrgs[1].TLSCA
	renewed, err := org.Enrol("renewed", netgen.RoleOrderer)
	must(t, err)
	must(t, os.WriteFile("renewed.pem", renewed.Certificate, 0o644))
	must(t, os.WriteFile(org.Dir()+"/msp/tlscacerts/tlsca.orderer1-cert.pem", newCA.PEM, 0o644))
	must(t, os.WriteFile("plan.yaml", []byte("Organizations: [{ID: Orderer1MSP, MSPDir: "+org.Dir()+"/msp}]\n"+
		"Groups: [{Name: bg1, Superleaves: [{Name: sl1, Nodes: [{Name: bg1-sl1-n1, Identity: renewed.pem}]}]}]"), 0o644))
	fingerprint := sha256.Sum256(newCA.Certificate.Raw)
	expect(t, true, "prepare --block config.block --output a.tx --topology plan.yaml",
		"give node bg1-sl1-n1 a certificate for a new key", "remove TLS CA tlsca.orderer1 of Orderer1MSP",
		fmt.Sprintf("add TLS CA tlsca.orderer2 of Orderer1MSP (SHA-256 %X)", fingerprint[:16]), "/Channel/Orderer/Orderer1MSP/Admins")
}

func TestWarnsOfEndpointsThatWouldFailGateways(t *testing.T) {
	offline(t, "BFT")
	expect(t, true, "prepare --block config.block --output a.tx --remove-superleaf bg1/sl3,bg1/sl4",
		"no node is run by Orderer3MSP, Orderer4MSP", "need answers from 6 of the 8 endpoints and only 4 order")
	expect(t, true, "prepare --block config.block --output b.tx --remove-superleaf bg1/sl4 --remove-organization Orderer4MSP",
		"remove superleaf bg1/sl4 of Orderer4MSP", "remove orderer organisation Orderer4MSP\n", "remove group /Channel/Orderer/Orderer4MSP\n")
}

// enact puts an update in force in config.block, whoever has signed it.
func enact(t *testing.T, path string) {
	t.Helper()
	update, err := configfile.ReadUpdate(path)
	must(t, err)
	current, err := readConfig("config.block")
	must(t, err)
	next, err := current.Preview(update.ConfigUpdate)
	must(t, err)
	block, err := netgen.GenesisBlock(current.ChannelID(), next.Proto())
	must(t, err)
	must(t, configfile.Write("config.block", block, true))
}

func TestOnlyUpgradeChangesTheProtocol(t *testing.T) {
	network := offline(t, "")
	const prepare, show = "prepare --block config.block --force --output a.tx ", "show --block config.block"
	const upgrade = "upgrade the channel from protocol 1 to protocol 2, which cannot be undone"
	expect(t, true, prepare+"--remove-node bg1-sl4-n2 --set pipeline-depth=2", "It keeps protocol 1.")
	enact(t, "a.tx")
	expect(t, true, show, "Its orderers run protocol 1.", "--upgrade", "cannot be undone")

	expect(t, false, prepare+"--upgrade --remove-node bg1-sl3-n2", "may not change the members too")
	expect(t, true, prepare+"--upgrade", upgrade, "change value /Channel/Orderer/Capabilities")
	expect(t, true, "sign a.tx"+as(network.OrdererAdmins[0]), upgrade)
	enact(t, "a.tx")
	expect(t, true, show, "Its orderers run protocol 2.", "cannot go back")
	expect(t, false, prepare+"--upgrade", "runs protocol 2 already")

	expect(t, true, prepare+"--remove-node bg1-sl3-n2 --set pipeline-depth=3", "It keeps protocol 2.")
	enact(t, "a.tx")
	expect(t, true, show, "config sequence 3", "Its orderers run protocol 2.")
}

func TestWarnsOfABatchTimeoutThatHasNoEffect(t *testing.T) {
	network := offline(t, "")
	current, err := readConfig("config.block")
	must(t, err)
	next := proto.CloneOf(network.Config)
	fabrictest.SetBatchTimeout("3s")(next.ChannelGroup)
	update, err := configfile.NewUpdate(current, next)
	must(t, err)
	unsigned, err := update.Envelope()
	must(t, err)
	must(t, configfile.Write("a.tx", unsigned, false))
	expect(t, true, "show --block config.block a.tx", "Warning: the update sets BatchTimeout to 3s, which has no effect")
}

func TestMistakesLeaveFilesAlone(t *testing.T) {
	network := offline(t, "")
	const prepare = "prepare --block config.block --output "
	expect(t, true, prepare+"a.tx --set pipeline-depth=2")
	expect(t, true, prepare+"b.tx --set pipeline-depth=3")
	before, err := os.ReadFile("a.tx")
	must(t, err)
	admin := " --msp-id Orderer1MSP --msp " + network.OrdererAdmins[0].MSPDir()
	for line, wanted := range map[string]string{
		prepare + "a.tx --set pipeline-depth=5":            "replace it with --force",
		prepare + ". --force --set pipeline-depth=5":       "not a regular file",
		prepare + "a.tx --force":                           "nothing to update",
		"show --block config.block a.tx b.tx":              "hold different updates",
		"show --block a.tx":                                `"a.tx" is not a config block`,
		"sign config.block --block config.block" + admin:   `"config.block" is not a config update`,
		"sign a.tx" + as(network.Admin) + " --msp-id Org1": "would not count",
		"submit a.tx --orderer localhost" + admin:          "give --orderer HOST:PORT",
		"sing a.tx": "use fetch, show, prepare, sign or submit",
	} {
		expect(t, false, line, wanted)
	}
	if after, err := os.ReadFile("a.tx"); err != nil || !slices.Equal(before, after) {
		t.Fatalf("a refused command changed the update: %v", err)
	}
}

func TestSubmitPersistsOnlyWhileTheOrdererIsUnavailable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 10*retryPause+time.Second)
		defer cancel()
		for _, test := range []struct{ unavailable, wanted int }{{0, 1}, {2, 3}, {100, 9}} {
			attempts := 0
			err := persist(ctx, io.Discard, func() error {
				if attempts++; attempts > test.unavailable {
					return &ordererconn.Refusal{Status: common.Status_BAD_REQUEST}
				}
				return fmt.Errorf("sending: %w", &ordererconn.Refusal{Status: common.Status_SERVICE_UNAVAILABLE})
			})
			if err == nil || attempts != test.wanted {
				t.Errorf("unavailable %d times: %d attempts and %v, want %d and a refusal", test.unavailable, attempts, err, test.wanted)
			}
		}
	})
}
