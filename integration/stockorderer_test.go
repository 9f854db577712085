package integration

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"text/template"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
)

// stockChannel is a devnet's keys, ports and folders under Fabric's own
// orderers, with a genesis block from configtxgen. It fills testdata/configtx.yaml.tmpl.
type stockChannel struct {
	*network
	Type, Capability string
	Application      stockOrg
	Orgs             []*stockOrg
	Nodes            []*stockNode
}

type stockOrg struct {
	devnet.Identity
	Endpoints []string
}

type stockNode struct {
	*devnet.Node
	ID                                            int
	Port, MSPID, MSP, Certificate, TLSCertificate string
	process                                       *devnet.Process
}

// startStockChannel takes a network of one group, none of whose processes has run.
func (n *network) startStockChannel(consensusType, capability string) *stockChannel {
	n.tb.Helper()
	orgOf := func(admin devnet.Identity) stockOrg {
		return stockOrg{Identity: devnet.Identity{MSPID: admin.MSPID, MSP: n.Path(path.Join(admin.MSP, "../../../msp"))}}
	}
	s := &stockChannel{network: n, Type: consensusType, Capability: capability, Application: orgOf(n.Manifest.Admin)}
	for i, node := range n.Nodes {
		if i == 0 || node.Superleaf != n.Nodes[i-1].Superleaf {
			s.Orgs = append(s.Orgs, new(orgOf(n.Manifest.OrdererAdmins[len(s.Orgs)])))
		}
		s.addNode(node, s.Orgs[len(s.Orgs)-1])
	}
	s.writeGenesis()
	for _, node := range s.Nodes {
		command := node.Command()
		command.Path = stock(n.tb, "orderer")
		var err error
		node.process, err = devnet.StartProcess(command, filepath.Join(node.Dir(), "stock.log"))
		must(n.tb, err)
		n.tb.Cleanup(node.process.Kill)
	}
	for _, node := range s.Nodes {
		s.join(node)
	}
	return s
}

func (s *stockChannel) addNode(node *devnet.Node, org *stockOrg) {
	s.tb.Helper()
	certificates, err := filepath.Glob(filepath.Join(org.MSP, "../orderers", node.Name+".*", "msp/signcerts/*.pem"))
	if err != nil || len(certificates) != 1 {
		s.tb.Fatalf("node %s has the certificates %q (%v)", node.Name, certificates, err)
	}
	_, port, err := net.SplitHostPort(node.Address)
	must(s.tb, err)
	folder := filepath.Join(certificates[0], "../../..")
	org.Endpoints = append(org.Endpoints, node.Address)
	s.Nodes = append(s.Nodes, &stockNode{
		Node: node, ID: len(s.Nodes) + 1, Port: port, MSPID: org.MSPID, MSP: filepath.Join(folder, "msp"),
		Certificate: certificates[0], TLSCertificate: filepath.Join(folder, "tls/server.crt"),
	})
	// Both kinds of orderer run on this file.
	settings := filepath.Join(node.Dir(), "orderer.yaml")
	text, err := os.ReadFile(settings)
	must(s.tb, err)
	must(s.tb, os.WriteFile(settings, append(text, "Consensus: {WALDir: data/wal, SnapDir: data/snapshots}\n"...), 0o644))
}

func (s *stockChannel) writeGenesis() {
	s.tb.Helper()
	profile, err := template.ParseFiles("testdata/configtx.yaml.tmpl")
	must(s.tb, err)
	var text bytes.Buffer
	must(s.tb, profile.Execute(&text, s))
	must(s.tb, os.WriteFile(s.Path("configtx.yaml"), text.Bytes(), 0o644))
	mustOutput(s.tb, exec.CommandContext(s.ctx, stock(s.tb, "configtxgen"),
		"-configPath", s.Path("."), "-profile", "Stock", "-channelID", s.Manifest.Channel, "-outputBlock", s.Path(s.Manifest.Genesis)))
	genesis, err := s.Genesis()
	must(s.tb, err)
	s.audit, err = traffic.NewAudit(genesis)
	must(s.tb, err)
}

func (s *stockChannel) join(node *stockNode) {
	s.tb.Helper()
	tlsDir := s.Path(s.Manifest.OrdererAdmins[0].TLS)
	await(s.ctx, s.tb, func() error {
		select {
		case <-node.process.Exited():
			s.tb.Fatalf("stock orderer %s ended: %v", node.Name, node.process.Reason())
		default:
		}
		text, err := output(exec.CommandContext(s.ctx, stock(s.tb, "osnadmin"), "channel", "join", "--channelID", s.Manifest.Channel,
			"--config-block", s.Path(s.Manifest.Genesis), "--orderer-address", node.Admin, "--ca-file", s.Path(s.Manifest.TLSCA),
			"--client-cert", filepath.Join(tlsDir, "client.crt"), "--client-key", filepath.Join(tlsDir, "client.key")))
		if err == nil && !strings.Contains(text, "Status: 201") {
			s.tb.Fatalf("stock orderer %s did not join:\n%s", node.Name, text)
		}
		return err
	})
}

func (n *stockNode) data() string { return filepath.Join(n.Dir(), "data") }

// stockFiles fingerprints every file and folder that the stock orderers have made.
func (s *stockChannel) stockFiles() map[string]string {
	s.tb.Helper()
	files := map[string]string{}
	for _, node := range s.Nodes {
		must(s.tb, filepath.WalkDir(node.data(), func(name string, entry fs.DirEntry, err error) error {
			if name == filepath.Join(node.data(), "rcanopus") {
				return fs.SkipDir
			}
			var content []byte
			if err == nil && !entry.IsDir() {
				content, err = os.ReadFile(name)
			}
			files[name] = fmt.Sprintf("%x", sha256.Sum256(content))
			return err
		}))
	}
	return files
}
