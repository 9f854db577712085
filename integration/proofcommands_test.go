package integration

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// retune changes the tuning, which begins an epoch, and returns once all nodes have the config block.
func (n *network) retune(change func(*topology.Tuning)) (configBlock uint64) {
	n.tb.Helper()
	old, config := n.topology(), n.audit.Config()
	tuning := old.Tuning
	change(&tuning)
	next, err := topology.New(old.Groups, tuning)
	must(n.tb, err)
	next, err = next.WithProtocol(old.Protocol())
	must(n.tb, err)
	update := fabrictest.ComputeUpdate(n.tb, n.Manifest.Channel, config.Proto(), func(root *common.ConfigGroup) { must(n.tb, next.Write(root, topology.WriteOptions{})) })
	var approvers []chain.Signer
	for _, admin := range n.Manifest.OrdererAdmins {
		approvers = append(approvers, n.signerOf(admin))
	}
	conn, signed, unsure := n.dial(n.Nodes[0].Address), fabrictest.UpdateDraft(n.tb, update, approvers...).Sign(n.tb), false
	await(n.ctx, n.tb, func() error {
		answer, err := broadcastOne(n.ctx, conn, signed)
		must(n.tb, err)
		// An update that was left unanswered may commit after all, and its resend is then outdated.
		if answer.Status == common.Status_SUCCESS || unsure && answer.Status == common.Status_BAD_REQUEST {
			return nil
		}
		if unsure = true; answer.Status != common.Status_SERVICE_UNAVAILABLE {
			n.tb.Fatalf("the update got %v", answer)
		}
		return fmt.Errorf("the update got %v", answer)
	})
	height := n.height(n.Nodes[0])
	for _, node := range n.Nodes {
		n.awaitHeight(node, height)
		must(n.tb, node.WaitHealthy(n.ctx))
	}
	return height - 1
}

func testProofCommands(t *testing.T, n *network) {
	dir, genesis := t.TempDir(), n.Path(n.Manifest.Genesis)
	member := []string{"--block", genesis, "--msp-id", n.Manifest.Client.MSPID, "--msp", n.Path(n.Manifest.Client.MSP)}
	run := func(args []string, more ...string) (string, error) {
		command := exec.CommandContext(n.ctx, program(t, "rcanopus"), slices.Concat(more, args)...)
		command.Dir = dir
		// The result or one line of error is all that a command prints.
		printed, err := command.CombinedOutput()
		text := strings.TrimSpace(string(printed))
		if strings.Contains(strings.Replace(text, "\nRun ", "", 1), "\n") {
			t.Errorf("%q prints:\n%s", command.Args, text)
		}
		if err != nil {
			return "", fmt.Errorf("%q: %w: %s", command.Args, err, text)
		}
		return text, nil
	}
	succeed := func(args []string, more ...string) string {
		t.Helper()
		text, err := run(args, more...)
		must(t, err)
		return text
	}
	fail := func(reason string, args []string, more ...string) {
		t.Helper()
		_, err := run(args, more...)
		msptest.WantError(t, err, reason)
	}

	// The commands know only the genesis block, and must follow this change.
	configBlock := n.retune(func(tuning *topology.Tuning) { tuning.ExcludeAfter++ })
	await(n.ctx, t, func() error {
		certified, _, err := n.application(client.Options{}).Membership(n.ctx)
		if err == nil && (certified.Epoch != 1 || certified.Height != configBlock+1) {
			err = fmt.Errorf("the certificate is of epoch %d and height %d", certified.Epoch, certified.Height)
		}
		return err
	})
	submitted := succeed(member, "submit", "--data", "hello", "--output", "first.proof", "--json")
	var proven struct {
		TxID  string `json:"tx_id"`
		Data  string `json:"data_sha256"`
		Block uint64
	}
	must(t, json.Unmarshal([]byte(submitted), &proven))
	if proven.Block != configBlock+1 || proven.Data != fmt.Sprintf("%x", sha256.Sum256([]byte("hello"))) || !slices.Equal(n.places()[proven.TxID], []uint64{proven.Block}) {
		t.Fatalf("after config block %d, submit says %s", configBlock, submitted)
	}
	offline := []string{"--block", genesis, "--json"}
	encoded, err := os.ReadFile(filepath.Join(dir, "first.proof"))
	must(t, err)
	commit, err := n.verifier().VerifyProof(encoded)
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "envelope"), n.marshal(commit.Envelope), 0o600))
	for _, again := range []string{
		succeed(member, "proof", "fetch", strings.ToUpper(proven.TxID), "--wait", "--orderer", n.Nodes[5].Address, "--output", "second.proof", "--json"),
		succeed(offline, "proof", "verify", "second.proof", "--tx-id", proven.TxID),
		succeed(member, "submit", "--envelope", "envelope", "--json"),
	} {
		if again != submitted {
			t.Errorf("got %s after %s", again, submitted)
		}
	}

	unknown := strings.Repeat("ab", 32)
	fail("transaction "+unknown+" is not in the", member, "proof", "fetch", unknown)
	fail("gave up after the --timeout", member, "proof", "fetch", unknown, "--wait", "--timeout", "50ms")
	fail("give the 64 hex digits", member, "proof", "fetch", "first.proof")
	fail(`"first.proof" exists`, member, "submit", "--data", "never", "--output", "first.proof")
	fail("make its folder", member, "submit", "--data", "never", "--output", "missing/first.proof")
	fail("one of --data, --data-file and --envelope", member, "submit")
	fail("use --data-file", member, "submit", "--envelope", "first.proof")
	fail("not of "+unknown, offline, "proof", "verify", "first.proof", "--tx-id", unknown)
	must(t, os.WriteFile(filepath.Join(dir, "cut.proof"), encoded[:len(encoded)/2], 0o600))
	for _, file := range []string{"cut.proof", "envelope", genesis} {
		fail("the proof is malformed", offline, "proof", "verify", file)
	}

	// An organisation of the same name, which the channel does not know.
	strangers, err := netgen.Generate(netgen.Spec{Shape: [][]int{{1}}})
	must(t, err)
	must(t, strangers.WriteCrypto(dir))
	stranger := []string{"--block", genesis, "--msp-id", n.Manifest.Client.MSPID, "--msp", strangers.Client.MSPDir()}
	fail("may not read channel demo: policy /Channel/Readers", stranger, "proof", "fetch", proven.TxID)
	fail("FORBIDDEN: permission denied by policy /Channel/Writers", stranger, "submit", "--data", "never")

	live := []string{"ledger", "verify", "--orderer", n.Nodes[0].Address, "--tls-ca", n.Path(n.Manifest.TLSCA), "--json"}
	fail("you may not read the channel", stranger, live...)
	n.awaitHeight(n.Nodes[0], proven.Block+1)
	fromNode := succeed(member, live...)
	fromDisk := succeed(offline, "ledger", "verify", "--dir", filepath.Join(n.Nodes[0].Dir(), "data"))
	for _, part := range []string{fmt.Sprintf(`"height":%d,`, proven.Block+1), fmt.Sprintf(`"config_blocks":[0,%d]`, configBlock), fmt.Sprintf(`"head_hash":"%x"`, commit.BlockHash)} {
		if fromNode != fromDisk || !strings.Contains(fromNode, part) {
			t.Fatalf("want %s from both the node and its disk:\n%s\n%s", part, fromNode, fromDisk)
		}
	}
}
