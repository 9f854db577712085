package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path"
	"strconv"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

// With FABRIC_BIN, stock osnadmin makes every call of the participation API.
func TestNodeLeavesFollowsAndReturns(t *testing.T) {
	o := &operator{network: startNetwork(t, devnet.Options{Topology: "1x1x2"})}
	stayer, rover := o.Nodes[0], o.Nodes[1]
	client, err := o.Signer(o.Manifest.Client)
	must(t, err)
	atRover := &fabrictest.Client{Conn: o.dial(rover.Address)}
	o.loadAt(stayer)
	o.checkShape("bg1:2")

	o.change("--remove-node", rover.Name)
	o.awaitPart(rover, "follower", "active")
	must(t, rover.WaitHealthy(o.ctx))
	says(t, atRover.Submit(t, fabrictest.Transaction(t, client, o.Manifest.Channel, nil), common.Status_SERVICE_UNAVAILABLE), "no consenter")
	atRover.Seek(t, client, o.Manifest.Channel, fabrictest.From(o.height(rover))).Block(t)

	// Until then the leaver is half of the superleaf's quorum.
	awaitLog(o.ctx, t, rover.LogPath(), "This node has finished leaving")
	o.administer(rover, "remove", "").Want(t, http.StatusNoContent)
	o.administer(rover, "list", "").Want(t, http.StatusNotFound)
	o.prepare("--topology", o.writePlan(o.Nodes[1:]))
	o.refused("BAD_REQUEST", "could not commit", strconv.Quote(rover.Name), "it has not joined the channel")
	o.administer(stayer, "update", o.signedUpdate()).Want(t, http.StatusBadRequest, "could not commit", rover.Name)

	o.administer(rover, "join", o.Path(o.Manifest.Genesis)).Want(t, http.StatusCreated, "consenter")
	o.administer(rover, "remove", "").Want(t, http.StatusNoContent)
	o.administer(stayer, "fetch", o.Path("later.block")).Want(t, http.StatusOK)
	o.administer(rover, "join", o.Path("later.block")).Want(t, http.StatusCreated, "follower", "onboarding")
	devnet.Kill(rover)
	must(t, rover.Start())
	must(t, rover.WaitHealthy(o.ctx))
	o.awaitPart(rover, "follower", "active")

	o.administer(stayer, "update", o.signedUpdate()).Want(t, http.StatusCreated)
	o.awaitPart(rover, "consenter", "active")
	o.commit(o.Nodes[1:], 3)
	o.checkShape("bg1:2")
	o.finish()
}

func TestWipedConsenterOnboardsFromALaterBlock(t *testing.T) {
	o := &operator{network: startNetwork(t, devnet.Options{Topology: "1x1x3"})}
	wiped := o.Nodes[2]
	o.commit(o.Nodes, 3)
	o.change("--set", "pipeline-depth=2")
	o.administer(wiped, "remove", "").Want(t, http.StatusNoContent)
	o.commit(o.Nodes[:1], 3)
	o.administer(o.Nodes[0], "fetch", o.Path("later.block")).Want(t, http.StatusOK)
	o.administer(wiped, "join", o.Path("later.block")).Want(t, http.StatusCreated, "consenter", "onboarding")
	o.awaitPart(wiped, "consenter", "active")
	o.commit(o.Nodes[2:], 3)
	o.checkLedgers()
}

// signedUpdate returns the file of the prepared update, in an envelope that an admin has signed.
func (o *operator) signedUpdate() string {
	o.tb.Helper()
	var prepared common.Envelope
	var payload common.Payload
	raw, err := os.ReadFile(o.Path(updateFile))
	must(o.tb, err)
	must(o.tb, proto.Unmarshal(raw, &prepared))
	must(o.tb, proto.Unmarshal(prepared.Payload, &payload))
	admin, err := o.Signer(o.Manifest.OrdererAdmins[0])
	must(o.tb, err)
	raw, err = proto.Marshal(fabrictest.NewDraft(admin, common.HeaderType_CONFIG_UPDATE, o.Manifest.Channel, payload.Data).Sign(o.tb))
	must(o.tb, err)
	must(o.tb, os.WriteFile(o.Path("signed.tx"), raw, 0o644))
	return o.Path("signed.tx")
}

func (n *network) awaitPart(node *devnet.Node, relation, status string) {
	n.tb.Helper()
	await(n.ctx, n.tb, func() error {
		var info struct{ ConsensusRelation, Status string }
		reply := n.administer(node, "list", "")
		if json.Unmarshal([]byte(reply.Body), &info) != nil || info.ConsensusRelation != relation || info.Status != status {
			return fmt.Errorf("node %s should be %s and %s, and says %s", node.Name, relation, status, reply.Body)
		}
		return nil
	})
}

// administer does to the channel what an osnadmin command does, with that program if there is one. Fetch gets the config block.
func (n *network) administer(node *devnet.Node, command, file string) fabrictest.Reply {
	n.tb.Helper()
	if os.Getenv("FABRIC_BIN") != "" {
		return n.osnadmin(node, command, file)
	}
	request := fabrictest.Request{Path: fabrictest.ChannelsPath + "/" + n.Manifest.Channel}
	upload := func(method, part string) {
		content, err := os.ReadFile(file)
		must(n.tb, err)
		request = fabrictest.Upload(n.tb, method, part, content)
	}
	switch command {
	case "join":
		upload(http.MethodPost, "config-block")
	case "update":
		upload(http.MethodPut, "config-update-envelope")
	case "remove":
		request.Method = http.MethodDelete
	case "fetch":
		request.Path += "/blocks/config"
	}
	reply := n.askAdmin(node, request)
	if command == "fetch" {
		must(n.tb, os.WriteFile(file, []byte(reply.Body), 0o644))
	}
	return reply
}

func (n *network) askAdmin(node *devnet.Node, request fabrictest.Request) fabrictest.Reply {
	n.tb.Helper()
	config, err := n.TLSConfig(n.Manifest.OrdererAdmins[0])
	must(n.tb, err)
	reply, err := request.Send(node.Admin, config)
	must(n.tb, err)
	return reply
}

func (n *network) osnadmin(node *devnet.Node, command, file string) (reply fabrictest.Reply) {
	n.tb.Helper()
	tlsDir := n.Path(n.Manifest.OrdererAdmins[0].TLS)
	args := append([]string{
		"channel", command, "--channelID", n.Manifest.Channel, "--orderer-address", node.Admin, "--ca-file", n.Path(n.Manifest.TLSCA),
		"--client-cert", path.Join(tlsDir, "client.crt"), "--client-key", path.Join(tlsDir, "client.key"),
	}, map[string][]string{
		"join": {"--config-block", file}, "update": {"--config-update-envelope", file}, "fetch": {"--blockID", "config", "--outputfile", file},
	}[command]...)
	text := mustOutput(n.tb, exec.CommandContext(n.ctx, stock(n.tb, "osnadmin"), args...))
	if _, err := fmt.Sscanf(text, "Status: %d", &reply.Status); err != nil {
		n.tb.Fatalf("osnadmin %q gave no status:\n%s", args, text)
	}
	_, reply.Body, _ = strings.Cut(text, "\n")
	return reply
}
