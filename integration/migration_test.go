package integration

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/envelope"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

func TestMigratesStockRaftChannel(t *testing.T) {
	testMigration(t, stock(t, "peer"), "etcdraft", "V3_0", "1x1x3")
}

func TestMigratesStockBFTChannel(t *testing.T) {
	testMigration(t, stock(t, "peer"), "BFT", "V3_0", "1x4x1")
}

// testMigration follows docs/migration.md. The peer and the client run throughout.
func testMigration(t *testing.T, peerBinary, consensusType, capability, shape string) {
	stock(t, "orderer")
	s := openNetwork(t, devnet.Options{Topology: shape}).startStockChannel(consensusType, capability)
	first, last, admin := s.Nodes[0], s.Nodes[len(s.Nodes)-1], s.Manifest.OrdererAdmins[0]
	client := s.startSteadyClient()
	for _, node := range s.Nodes {
		s.awaitHeight(node.Node, 2)
	}
	p := s.joinPeerOf(peerBinary, nil)
	p.deployChaincode(first.Node, last.Node)
	p.invoke(first.Node, "word", "ca")

	// Rehearse, give up once, and copy the bulk, all while the stock orderers run.
	s.writeTopology()
	s.migrate("can be switched", s.prepare(admin, "--dry-run")...)
	s.approve("is in maintenance mode", s.online("begin", "first-begin.update"))
	s.approve("takes transactions again", s.online("cancel", "cancel.update"))
	p.submit("word", "n")
	for _, node := range s.Nodes {
		s.migrate("Verified", "import", "--ledger", node.data())
	}

	client.awaitMore(20)
	s.approve("is in maintenance mode", s.online("begin", "begin.update"))
	s.approve("Wrote", func(admin devnet.Identity) []string { return s.prepare(admin, "--update", s.Path("switch.update")) })
	s.refused("still running", s.sign(first)...)
	s.refused("runs the stock channel", s.online("finish", "finish.update")(admin)...)
	for _, node := range s.Nodes {
		must(t, node.process.Stop())
	}
	byStock, untouched := client.acknowledged(), s.stockFiles()
	if _, err := output(first.Command()); err == nil || !strings.Contains(err.Error(), "rcanopus migrate") {
		t.Fatalf("our orderer should stop at the stock ledger and name the remedy, got %v", err)
	}
	for _, node := range s.Nodes {
		s.refused(last.Address, s.switchOver(first)...)
		s.migrate("Signed", s.sign(node)...)
	}
	for _, node := range append(s.Nodes, first) {
		s.migrate("switches at block", s.switchOver(node)...)
	}
	s.start()
	s.refused("has switched to RCanopus", s.online("cancel", "late-cancel.update")(admin)...)
	s.approve("takes transactions again", s.online("finish", "finish.update"))

	p.checkValue("word", "can")
	p.invoke(last.Node, "word", "o")
	p.submit("word", "p")
	// Under load, a stock peer may panic as SIGTERM closes its ledger during a commit.
	if err := p.process.Stop(); err != nil {
		t.Log("the stock peer did not stop cleanly:", err)
	}
	p.startPeer()
	client.awaitMore(20)
	p.invoke(first.Node, "word", "us")
	p.checkValue("word", "canopus")

	s.checkExactlyOnce(client, byStock)
	s.checkLedgers()
	mustOutput(t, exec.CommandContext(s.ctx, program(t, "rcanopus"), "ledger", "verify", "--dir", first.data(), "--block", s.Path(s.Manifest.Genesis)))
	p.checkFollows()
	if !maps.Equal(s.stockFiles(), untouched) {
		t.Fatal("the stock orderers' files have changed since they were stopped")
	}
}

func (s *stockChannel) writeTopology() {
	s.tb.Helper()
	text := "Groups:\n- Name: main\n  Superleaves:\n"
	for i, node := range s.Nodes {
		if i == 0 || node.MSPID != s.Nodes[i-1].MSPID {
			text += fmt.Sprintf("  - Name: %s\n    MSPID: %s\n    Nodes:\n", node.Superleaf, node.MSPID)
		}
		text += fmt.Sprintf("    - {Name: %s, Address: %q, Identity: %q}\n", node.Name, node.Address, node.Certificate)
	}
	must(s.tb, os.WriteFile(s.Path("topology.yaml"), []byte(text), 0o644))
}

func (s *stockChannel) runMigrate(args []string) (string, error) {
	return output(exec.CommandContext(s.ctx, program(s.tb, "rcanopus"), slices.Concat([]string{"migrate"}, args, []string{"--channel", s.Manifest.Channel})...))
}

func (s *stockChannel) migrate(says string, args ...string) {
	s.tb.Helper()
	text, err := s.runMigrate(args)
	if must(s.tb, err); !strings.Contains(text, says) {
		s.tb.Fatalf("migrate %s does not say %q:\n%s", args[0], says, text)
	}
}

func (s *stockChannel) refused(says string, args ...string) {
	s.tb.Helper()
	if _, err := s.runMigrate(args); err == nil || !strings.Contains(err.Error(), says) {
		s.tb.Fatalf("migrate %s should fail and say %q, got %v", args[0], says, err)
	}
}

// approve has a majority of the orderer admins run a step in turn. The last runs it twice, as after an interruption.
func (s *stockChannel) approve(says string, step func(admin devnet.Identity) []string) {
	s.tb.Helper()
	admins := s.Manifest.OrdererAdmins
	for _, admin := range admins[:len(admins)/2] {
		s.refused("more administrators", step(admin)...)
	}
	s.migrate(says, step(admins[len(admins)/2])...)
	s.migrate("already", step(admins[len(admins)/2])...)
}

func (s *stockChannel) online(step, update string) func(devnet.Identity) []string {
	var addresses []string
	for _, node := range s.Nodes {
		addresses = append(addresses, node.Address)
	}
	return func(admin devnet.Identity) []string {
		return []string{step, "--orderer", strings.Join(addresses, ","), "--tls-ca", s.Path(s.Manifest.TLSCA),
			"--msp-id", admin.MSPID, "--msp", s.Path(admin.MSP), "--update", s.Path(update)}
	}
}

func (s *stockChannel) prepare(admin devnet.Identity, more ...string) []string {
	return append([]string{"prepare", "--ledger", s.Nodes[0].data(), "--topology", s.Path("topology.yaml"),
		"--msp-id", admin.MSPID, "--msp", s.Path(admin.MSP), "--block", s.Path("switch.block")}, more...)
}

func (s *stockChannel) sign(node *stockNode) []string {
	return []string{"sign", "--ledger", node.data(), "--block", s.Path("switch.block"), "--msp-id", node.MSPID, "--msp", node.MSP}
}

func (s *stockChannel) switchOver(node *stockNode) []string {
	return []string{"switch", "--ledger", node.data(), "--block", s.Path("switch.block")}
}

// checkExactlyOnce sends again all that stock orderers acknowledged, since their
// SUCCESS means only "queued", and nothing that RCanopus did. Each transaction
// must then be in the chain, and RCanopus must have repeated none.
func (s *stockChannel) checkExactlyOnce(client *steadyClient, byStock []*common.Envelope) {
	s.tb.Helper()
	all := client.stop()
	// The client's own connection may still be backing off from the outage.
	first := &fabrictest.Client{Conn: s.dial(s.Nodes[0].Address)}
	answers, err := first.Broadcast(s.ctx, byStock...)
	if err != nil || len(answers) != len(byStock) || answers[len(answers)-1].Status != common.Status_SUCCESS {
		s.tb.Fatalf("resending %d transactions gave %d answers and %v", len(byStock), len(answers), err)
	}
	// What was resent is dropped or ordered before a later transaction at the same node.
	marker := client.next()
	first.Submit(s.tb, marker, common.Status_SUCCESS)
	missing := map[chain.Key]bool{}
	for _, sent := range append(all, marker) {
		missing[chain.KeyOf(s.marshal(sent))] = true
	}
	ordered := map[chain.Key]string{}
	must(s.tb, s.audit.Follow(s.ctx, s.client.Conns[0], func() bool { return len(missing) == 0 }, func(block *common.Block) error {
		by := "stock"
		if _, err := blockmeta.Read(block); err == nil {
			by = "RCanopus"
		}
		for _, transaction := range block.Data.Data {
			key := chain.KeyOf(transaction)
			if ordered[key] != "" && by == "RCanopus" {
				return fmt.Errorf("block %d repeats a transaction that %s had ordered", block.Header.Number, ordered[key])
			}
			ordered[key] = by
			delete(missing, key)
		}
		return nil
	}))
	kept := len(slices.DeleteFunc(slices.Clone(byStock), func(sent *common.Envelope) bool { return ordered[chain.KeyOf(s.marshal(sent))] != "stock" }))
	if kept == 0 || len(all) == len(byStock) {
		s.tb.Fatal("the client should have been served on both sides of the switch")
	}
	s.tb.Logf("stock acknowledged %d transactions and dropped %d of them; RCanopus acknowledged %d", len(byStock), len(byStock)-kept, len(all)-len(byStock))
}

// steadyClient sends one transaction after another, each until some orderer acknowledges it.
type steadyClient struct {
	*network
	nodes  []*fabrictest.Client
	signer chain.Signer
	data   []byte

	finish, finished chan struct{}
	mu               sync.Mutex
	answered         []*common.Envelope
}

const steadyPause = 20 * time.Millisecond

func (n *network) startSteadyClient() *steadyClient {
	n.tb.Helper()
	signer, err := n.Signer(n.Manifest.Client)
	must(n.tb, err)
	c := &steadyClient{network: n, signer: signer, finish: make(chan struct{}), finished: make(chan struct{})}
	// Stock BFT orders only endorser transactions, and peers need one's form even if they find it invalid.
	response := n.marshal(&peer.ProposalResponsePayload{Extension: n.marshal(&peer.ChaincodeAction{Response: &peer.Response{}})})
	action := n.marshal(&peer.ChaincodeActionPayload{Action: &peer.ChaincodeEndorsedAction{ProposalResponsePayload: response}})
	c.data = n.marshal(&peer.Transaction{Actions: []*peer.TransactionAction{{Payload: action}}})
	for _, node := range n.Nodes {
		c.nodes = append(c.nodes, &fabrictest.Client{Conn: n.dial(node.Address)})
	}
	go c.run()
	return c
}

func (c *steadyClient) next() *common.Envelope {
	transaction, err := envelope.New(c.signer, common.HeaderType_ENDORSER_TRANSACTION, c.Manifest.Channel, c.data)
	if err != nil {
		c.fail(err)
	}
	return transaction
}

func (c *steadyClient) run() {
	defer close(c.finished)
	transaction := c.next()
	for turn := 0; ; turn++ {
		answers, _ := c.nodes[turn%len(c.nodes)].Broadcast(c.ctx, transaction) // Without an answer, it is sent again.
		var finish <-chan struct{}
		if len(answers) == 1 && answers[0].Status == common.Status_SUCCESS {
			c.mu.Lock()
			c.answered = append(c.answered, transaction)
			c.mu.Unlock()
			transaction, finish = c.next(), c.finish
		}
		select {
		case <-finish:
			return
		case <-c.ctx.Done():
			return
		case <-time.After(steadyPause):
		}
	}
}

func (c *steadyClient) acknowledged() []*common.Envelope {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.answered)
}

func (c *steadyClient) awaitMore(count int) {
	c.tb.Helper()
	wanted := len(c.acknowledged()) + count
	await(c.ctx, c.tb, func() error {
		if got := len(c.acknowledged()); got < wanted {
			return fmt.Errorf("the client has %d of %d acknowledgements", got, wanted)
		}
		return nil
	})
}

func (c *steadyClient) stop() []*common.Envelope {
	close(c.finish)
	<-c.finished
	return c.acknowledged()
}
