package integration

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"text/template"

	"github.com/rcanopus/rcanopus/internal/devnet"
)

const chaincodeName = "store"

// The ports of a stockPeer, from the base of its reservation.
const (
	peerPort = iota
	peerChaincodePort
	peerOperationsPort
	chaincodeServicePort
	stockPeerPorts
)

// stockPeer is an unmodified Fabric peer of the network's application organisation.
type stockPeer struct {
	*network
	binary, dir string
	ports       *devnet.Ports
	process     *devnet.Process
}

// coreSettings fills testdata/core.yaml.tmpl.
type coreSettings struct {
	devnet.Identity
	Address, ChaincodeListener, Operations, Data, TLSCA, Builder string
	// Overrides sends the peer to other addresses than the orderers'.
	Overrides map[string]string
}

// joinPeer starts a peer and gives it the genesis block.
func (n *network) joinPeer(overrides map[string]string) *stockPeer {
	n.tb.Helper()
	return n.joinPeerOf(stock(n.tb, "peer"), overrides)
}

func (n *network) joinPeerOf(binary string, overrides map[string]string) *stockPeer {
	n.tb.Helper()
	ports, err := devnet.ReservePorts(stockPeerPorts)
	must(n.tb, err)
	n.tb.Cleanup(ports.Release)
	p := &stockPeer{network: n, binary: binary, dir: keptDir(n.tb), ports: ports}

	builder, err := filepath.Abs("testdata/builder")
	must(n.tb, err)
	core, err := template.ParseFiles("testdata/core.yaml.tmpl")
	must(n.tb, err)
	var text bytes.Buffer
	identity := n.Manifest.Peer
	must(n.tb, core.Execute(&text, coreSettings{
		Identity: devnet.Identity{MSPID: identity.MSPID, MSP: n.Path(identity.MSP), TLS: n.Path(identity.TLS)},
		Address:  ports.Address(peerPort), ChaincodeListener: ports.Address(peerChaincodePort), Operations: ports.Address(peerOperationsPort),
		Data: p.file("data"), TLSCA: n.Path(n.Manifest.TLSCA), Builder: builder, Overrides: overrides,
	}))
	p.write("core.yaml", text.Bytes())

	p.startPeer()
	p.run("channel", "join", "--blockpath", n.Path(n.Manifest.Genesis))
	return p
}

func (p *stockPeer) file(name string) string { return filepath.Join(p.dir, name) }

func (p *stockPeer) write(name string, content []byte) string {
	p.tb.Helper()
	must(p.tb, os.WriteFile(p.file(name), content, 0o644))
	return p.file(name)
}

func (p *stockPeer) startPeer() {
	p.tb.Helper()
	p.process = p.serve(p.command(p.Manifest.Peer, "node", "start"), "peer.log", peerPort)
	await(p.ctx, p.tb, func() error {
		_, err := output(p.command(p.Manifest.Admin, "channel", "list"))
		return err
	})
}

// serve starts a server for the rest of the test, and waits until it listens.
func (p *stockPeer) serve(command *exec.Cmd, log string, port int) *devnet.Process {
	p.tb.Helper()
	process, err := devnet.StartProcess(command, p.file(log))
	must(p.tb, err)
	p.tb.Cleanup(process.Kill)
	await(p.ctx, p.tb, func() error {
		select {
		case <-process.Exited():
			p.tb.Fatalf("%q ended: %v", command.Args, process.Reason())
		default:
		}
		conn, err := net.Dial("tcp", p.ports.Address(port))
		if err != nil {
			return err
		}
		return conn.Close()
	})
	return process
}

// command gets none of the caller's CORE_* variables, which could point it at another peer.
func (p *stockPeer) command(as devnet.Identity, args ...string) *exec.Cmd {
	command := exec.CommandContext(p.ctx, p.binary, args...)
	command.Dir = p.dir
	command.Env = []string{
		"PATH=" + os.Getenv("PATH"), "FABRIC_CFG_PATH=" + p.dir, "FABRIC_LOGGING_SPEC=info:grpc=error",
		"CORE_PEER_LOCALMSPID=" + as.MSPID, "CORE_PEER_MSPCONFIGPATH=" + p.Path(as.MSP),
	}
	return command
}

// run runs the peer's command line as the application's admin.
func (p *stockPeer) run(args ...string) string {
	p.tb.Helper()
	return mustOutput(p.tb, p.command(p.Manifest.Admin, args...))
}

// via adds the flags that send a command's transaction to a node.
func (p *stockPeer) via(node *devnet.Node, args ...string) []string {
	return append(args, "--channelID", p.Manifest.Channel, "--orderer", node.Address, "--connTimeout", "60s", "--tls", "--cafile", p.Path(p.Manifest.TLSCA))
}

// chainInfo is what "peer channel getinfo" prints.
type chainInfo struct {
	Height           uint64
	CurrentBlockHash []byte
}

func (p *stockPeer) chainInfo() chainInfo {
	p.tb.Helper()
	var info chainInfo
	text := p.run("channel", "getinfo", "--channelID", p.Manifest.Channel)
	must(p.tb, json.Unmarshal([]byte(strings.TrimPrefix(text, "Blockchain info:")), &info))
	return info
}

// checkFollows waits until the peer has the audited chain.
func (p *stockPeer) checkFollows() {
	p.tb.Helper()
	await(p.ctx, p.tb, func() error {
		if info := p.chainInfo(); info.Height != p.audit.Height() || !bytes.Equal(info.CurrentBlockHash, p.audit.Head()) {
			return fmt.Errorf("the peer is at height %d with hash %x, the orderers at %d with %x", info.Height, info.CurrentBlockHash, p.audit.Height(), p.audit.Head())
		}
		return nil
	})
}

// deployChaincode installs the service, approves it through one node and commits it through another.
func (p *stockPeer) deployChaincode(approveAt, commitAt *devnet.Node) {
	p.tb.Helper()
	address := p.ports.Address(chaincodeServicePort)
	code := p.archive(map[string][]byte{"connection.json": fmt.Appendf(nil, `{"address": %q, "dial_timeout": "60s"}`, address)})
	pack := p.write("chaincode.tar.gz", p.archive(map[string][]byte{
		"metadata.json": fmt.Appendf(nil, `{"type": "ccaas", "label": %q}`, chaincodeName),
		"code.tar.gz":   code,
	}))
	id := p.run("lifecycle", "chaincode", "calculatepackageid", pack)
	p.serve(exec.Command(program(p.tb, "chaincode"), id, address), "chaincode.log", chaincodeServicePort)
	p.run("lifecycle", "chaincode", "install", pack)

	definition := []string{"--name", chaincodeName, "--version", "1", "--sequence", "1", "--waitForEventTimeout", patience.String()}
	p.run(append(p.via(approveAt, "lifecycle", "chaincode", "approveformyorg", "--package-id", id), definition...)...)
	p.run(append(p.via(commitAt, "lifecycle", "chaincode", "commit"), definition...)...)
}

func (p *stockPeer) archive(files map[string][]byte) []byte {
	p.tb.Helper()
	var buffer bytes.Buffer
	compressor := gzip.NewWriter(&buffer)
	archive := tar.NewWriter(compressor)
	for name, content := range files {
		must(p.tb, archive.WriteHeader(&tar.Header{Name: name, Mode: 0o644, Size: int64(len(content))}))
		_, err := archive.Write(content)
		must(p.tb, err)
	}
	must(p.tb, archive.Close())
	must(p.tb, compressor.Close())
	return buffer.Bytes()
}

// invoke appends text to a key through a node, and waits until the peer has committed that.
func (p *stockPeer) invoke(node *devnet.Node, key, text string) {
	p.tb.Helper()
	p.run(p.via(node, "chaincode", "invoke", "--name", chaincodeName, "--ctor", fmt.Sprintf(`{"Args": ["append", %q, %q]}`, key, text),
		"--waitForEvent", "--waitForEventTimeout", patience.String())...)
}

func (p *stockPeer) checkValue(key, wanted string) {
	p.tb.Helper()
	value := p.run("chaincode", "query", "--channelID", p.Manifest.Channel, "--name", chaincodeName, "--ctor", fmt.Sprintf(`{"Args": ["get", %q]}`, key))
	if value != wanted {
		p.tb.Fatalf("key %q holds %q, want %q", key, value, wanted)
	}
}
