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
		PeerProtocol: cmp.Or(options.PeerProtocol, topology.PeerProtocolRaft),
		BasePort:     cmp.Or(options.BasePort, DefaultBasePort),
	}
	for _, name := range []string{cryptoDir, nodesDir, genesisFile, manifestFile} {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			return nil, fmt.Errorf("folder %q has %s but no %s, so it is not a network that can be resumed; move that away, or choose another --dir", dir, name, setupFile)
		}
	}
	generated, err := s.generate()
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

func (s *setup) generate() (*netgen.Network, error) {
	shape, err := netgen.ParseShape(s.Topology)
	if err != nil {
		return nil, err
	}
	if ports := portsOf(shape); s.BasePort+ports-1 > maxPort {
		return nil, fmt.Errorf("topology %s needs %d ports and they do not fit above %d; choose a --base-port of at most %d", s.Topology, ports, s.BasePort, maxPort-ports+1)
	}
	generated, err := netgen.Generate(netgen.Spec{
		Channel: channel, Shape: shape, PeerProtocol: s.PeerProtocol,
		Address: func(index int) string { return loopback(s.port(index)) },
	})
	if err != nil {
		return nil, err
	}
	s.Network = Manifest{
		Version: formatVersion, Channel: channel, Genesis: genesisFile, TLSCA: tlsCAFile,
		Client: identityOf(generated.Client), Admin: identityOf(generated.Admin), Peer: identityOf(generated.Peer),
	}
	for index, node := range generated.Topology.Nodes() {
		s.Network.Orderers = append(s.Network.Orderers, Orderer{
			Name: node.Name, Group: node.Superleaf.Group.Name, Superleaf: node.Superleaf.Name,
			Address: node.Address, Admin: loopback(s.port(index) + 1), Operations: loopback(s.port(index) + 2),
		})
	}
	for _, admin := range generated.OrdererAdmins {
		s.Network.OrdererAdmins = append(s.Network.OrdererAdmins, identityOf(admin))
	}
	return generated, nil
}

func (s *setup) port(node int) int { return s.BasePort + PortsPerNode*node }

func identityOf(member *netgen.Identity) Identity {
	return Identity{
		MSPID: member.Org.MSPID,
		MSP:   path.Join(cryptoDir, filepath.ToSlash(member.MSPDir())),
		TLS:   path.Join(cryptoDir, filepath.ToSlash(member.TLSDir())),
	}
}

func (s *setup) write(dir string, generated *netgen.Network) error {
	if err := generated.WriteCrypto(filepath.Join(dir, cryptoDir)); err != nil {
		return err
	}
	genesis, err := proto.Marshal(generated.Genesis)
	if err != nil {
		return err
	}
	files := map[string][]byte{genesisFile: genesis, tlsCAFile: generated.TLSCAs()}
	for index, orderer := range s.Network.Orderers {
		var text strings.Builder
		settings := nodeSettings{Orderer: orderer, Identity: identityOf(generated.Nodes[index]), Port: s.port(index), TLSCA: tlsCAFile}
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
