package devnet

import (
	"cmp"
	_ "embed"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"
	"text/template"

	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

const (
	channel     = "demo"
	genesisFile = channel + ".block"
	tlsCAFile   = cryptoDir + "/tls-cas.pem"
)

//go:embed orderer.yaml.tmpl
var ordererYAML string

var ordererTemplate = template.Must(template.New("orderer.yaml").Parse(ordererYAML))

// nodeSettings fills ordererTemplate.
type nodeSettings struct {
	Orderer
	Identity
	Port  int
	TLSCA string
}

// create writes a new network, once it knows that the options can work.
func create(dir string, options Options) (*setup, error) {
	s := &setup{
		Version:      formatVersion,
		Topology:     strings.ToLower(cmp.Or(options.Topology, DefaultTopology)),
		Protocol:     cmp.Or(options.Protocol, netgen.NewChannelProtocol),
		PeerProtocol: cmp.Or(options.PeerProtocol, topology.PeerProtocolRaft),
		BasePort:     cmp.Or(options.BasePort, DefaultBasePort),
	}
	for _, name := range []string{cryptoDir, nodesDir, genesisFile, manifestFile} {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			return nil, fmt.Errorf("folder %q has %s but no %s, so it is not a network that can be resumed; move that away, or choose another --dir", dir, name, setupFile)
		}
	}
	generated, err := s.generate(options)
	if err != nil {
		return nil, err
	}
	if err := checkFree(s.Network.Orderers); err != nil {
		return nil, fmt.Errorf("%w; stop the program that holds it, or choose other ports with --base-port", err)
	}
	if err := s.write(dir, generated); err != nil {
		return nil, fmt.Errorf("writing the network: %w; make room or choose another --dir, and remove what was written in %q", err, dir)
	}
	return s, nil
}

func (s *setup) generate(options Options) (*netgen.Network, error) {
	shape, err := netgen.ParseShape(s.Topology)
	if err != nil {
		return nil, err
	}
	if ports := portsOf(shape); s.BasePort+ports-1 > maxPort {
		return nil, fmt.Errorf("topology %s needs %d ports and they do not fit above %d; choose a --base-port of at most %d", s.Topology, ports, s.BasePort, maxPort-ports+1)
	}
	generated, err := netgen.Generate(netgen.Spec{
		Channel: channel, Shape: shape, Protocol: s.Protocol, PeerProtocol: s.PeerProtocol,
		Now: options.Issued, ValidYears: options.ValidYears, Tuning: options.Tuning,
		Address: func(index int) string { return loopback(s.port(index)) },
	})
	if err != nil {
		return nil, err
	}
	s.Network = Describe(generated, s.BasePort)
	return generated, nil
}

// Describe makes the Manifest of a network whose nodes are reached on
// 127.0.0.1, at PortsPerNode ports each from basePort on.
func Describe(generated *netgen.Network, basePort int) Manifest {
	manifest := Manifest{
		Version: formatVersion, Channel: generated.Channel, Genesis: generated.Channel + ".block", TLSCA: tlsCAFile,
		Client: IdentityOf(generated.Client), Admin: IdentityOf(generated.Admin), Peer: IdentityOf(generated.Peer),
	}
	for index, node := range generated.Topology.Nodes() {
		port := basePort + PortsPerNode*index
		manifest.Orderers = append(manifest.Orderers, Orderer{
			Name: node.Name, Group: node.Superleaf.Group.Name, Superleaf: node.Superleaf.Name,
			Address: loopback(port), Admin: loopback(port + 1), Operations: loopback(port + 2),
		})
	}
	for _, admin := range generated.OrdererAdmins {
		manifest.OrdererAdmins = append(manifest.OrdererAdmins, IdentityOf(admin))
	}
	return manifest
}

func (s *setup) port(node int) int { return s.BasePort + PortsPerNode*node }

// IdentityOf says where a member's keys are in a network's folder.
func IdentityOf(member *netgen.Identity) Identity {
	return Identity{
		MSPID: member.Org.MSPID,
		MSP:   path.Join(cryptoDir, filepath.ToSlash(member.MSPDir())),
		TLS:   path.Join(cryptoDir, filepath.ToSlash(member.TLSDir())),
	}
}

// WriteMaterial writes the keys, the certificates and the genesis block that the Manifest names.
func (f *Folder) WriteMaterial(generated *netgen.Network) error {
	if err := generated.WriteCrypto(f.Path(cryptoDir)); err != nil {
		return err
	}
	genesis, err := proto.Marshal(generated.Genesis)
	if err != nil {
		return err
	}
	if err := os.WriteFile(f.Path(f.Manifest.Genesis), genesis, 0o644); err != nil {
		return err
	}
	return os.WriteFile(f.Path(f.Manifest.TLSCA), generated.TLSCAs(), 0o644)
}

func (s *setup) write(dir string, generated *netgen.Network) error {
	folder := Folder{Dir: dir, Manifest: s.Network}
	if err := folder.WriteMaterial(generated); err != nil {
		return err
	}
	files := map[string][]byte{}
	for index, orderer := range s.Network.Orderers {
		var text strings.Builder
		settings := nodeSettings{Orderer: orderer, Identity: IdentityOf(generated.Nodes[index]), Port: s.port(index), TLSCA: tlsCAFile}
		if err := ordererTemplate.Execute(&text, settings); err != nil {
			return err
		}
		files[path.Join(nodesDir, orderer.Name, "orderer.yaml")] = []byte(text.String())
	}
	for name, content := range files {
		file := filepath.Join(dir, filepath.FromSlash(name))
		if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(file, content, 0o644); err != nil {
			return err
		}
	}
	return writeJSON(filepath.Join(dir, setupFile), *s)
}
