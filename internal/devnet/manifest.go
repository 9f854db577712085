package devnet

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"os"
	"path"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/msp"
)

// Manifest is network.json: all that a program needs to use the network. Paths
// are relative to the file.
type Manifest struct {
	Version int    `json:"version"`
	Channel string `json:"channel"`
	Genesis string `json:"genesis"`
	// TLSCA holds the TLS CA certificates of all organisations.
	TLSCA    string    `json:"tls_ca"`
	Orderers []Orderer `json:"orderers"`
	// Client, Admin and Peer belong to the application organisation. Peer is
	// for a Fabric peer that the user runs.
	Client Identity `json:"client"`
	Admin  Identity `json:"admin"`
	Peer   Identity `json:"peer"`
	// OrdererAdmins has one entry for each superleaf, in the order of Orderers.
	OrdererAdmins []Identity `json:"orderer_admins"`
}

// Orderer is a node's place in the topology and its listeners.
type Orderer struct {
	Name      string `json:"name"`
	Group     string `json:"group"`
	Superleaf string `json:"superleaf"`
	ProcessID int    `json:"pid,omitempty"`
	// Address is gRPC over TLS, Admin is mutual TLS and Operations is plain HTTP.
	Address    string `json:"address"`
	Admin      string `json:"admin"`
	Operations string `json:"operations"`
}

// Identity names a member's MSP and TLS folders.
type Identity struct {
	MSPID string `json:"msp_id"`
	MSP   string `json:"msp"`
	TLS   string `json:"tls"`
}

// Signer loads the signing identity of one of the Manifest's members.
func (n *Network) Signer(identity Identity) (*msp.Signer, error) {
	return msp.LoadSigner(n.Path(identity.MSP), identity.MSPID)
}

// TLSConfig trusts the network's TLS CAs and presents a user's certificate.
func (n *Network) TLSConfig(user Identity) (*tls.Config, error) {
	authorities, err := os.ReadFile(n.Path(n.Manifest.TLSCA))
	if err != nil {
		return nil, fmt.Errorf("reading the TLS CAs: %w; %s", err, damagedRemedy)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(authorities) {
		return nil, fmt.Errorf("%q holds no certificate; %s", n.Path(n.Manifest.TLSCA), damagedRemedy)
	}
	pair, err := tls.LoadX509KeyPair(n.Path(path.Join(user.TLS, "client.crt")), n.Path(path.Join(user.TLS, "client.key")))
	if err != nil {
		return nil, fmt.Errorf("reading the TLS pair in %q: %w; %s", n.Path(user.TLS), err, damagedRemedy)
	}
	return &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}, nil
}

// Genesis reads the channel's first block.
func (n *Network) Genesis() (*common.Block, error) {
	var block common.Block
	raw, err := os.ReadFile(n.Path(n.Manifest.Genesis))
	if err == nil {
		err = proto.Unmarshal(raw, &block)
	}
	if err != nil {
		return nil, fmt.Errorf("reading the genesis block %q: %w; %s", n.Path(n.Manifest.Genesis), err, damagedRemedy)
	}
	return &block, nil
}

// Connect returns a client with a connection to each of Nodes, acting as the
// Manifest's Client. The caller closes it.
func (n *Network) Connect() (*traffic.Client, error) {
	signer, err := n.Signer(n.Manifest.Client)
	if err != nil {
		return nil, err
	}
	tlsConfig, err := n.TLSConfig(n.Manifest.Client)
	if err != nil {
		return nil, err
	}
	var endpoints []traffic.Endpoint
	for _, node := range n.Nodes {
		endpoints = append(endpoints, traffic.Endpoint{Name: node.Name, Address: node.Address})
	}
	return traffic.Dial(n.Manifest.Channel, signer, tlsConfig, endpoints)
}

// writeJSON replaces a file in one step, so that a reader never sees a part of it.
func writeJSON[T Manifest | setup](path string, value T) error {
	text, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	return vfs.WriteFileAtomic(vfs.OS, path, append(text, '\n'))
}
