package devnet

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
	"github.com/rcanopus/rcanopus/internal/textfile"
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

// Folder holds a network's Manifest and the files that it names, whoever runs the nodes.
type Folder struct {
	Dir string
	// Manifest's paths are relative to Dir: see Path.
	Manifest Manifest
	// TLSTimeShift makes TLSConfig check certificates as of that long ago.
	TLSTimeShift time.Duration
}

// ReadFolder reads the network.json in dir. Users name that file as often as its folder, so dir may be either.
func ReadFolder(dir string) (*Folder, error) {
	if filepath.Base(dir) == manifestFile {
		dir = filepath.Dir(dir)
	}
	folder := &Folder{Dir: dir}
	text, err := textfile.Read(folder.ManifestPath(), maxSetupBytes)
	if err != nil {
		return nil, err
	}
	err = json.Unmarshal(text, &folder.Manifest)
	if m := folder.Manifest; err != nil || m.Version != formatVersion || len(m.Orderers) == 0 || len(m.OrdererAdmins) == 0 {
		return nil, fmt.Errorf("%q does not describe a network in version %d; %s", folder.ManifestPath(), formatVersion, damagedRemedy)
	}
	return folder, nil
}

// Path is where a file of the Manifest is.
func (f *Folder) Path(relative string) string {
	return filepath.Join(f.Dir, filepath.FromSlash(relative))
}

// ManifestPath is the path of network.json.
func (f *Folder) ManifestPath() string { return f.Path(manifestFile) }

// WriteManifest writes network.json.
func (f *Folder) WriteManifest() error { return writeJSON(f.ManifestPath(), f.Manifest) }

// Signer loads the signing identity of one of the Manifest's members.
func (f *Folder) Signer(identity Identity) (*msp.Signer, error) {
	return msp.LoadSigner(f.Path(identity.MSP), identity.MSPID)
}

// TLSConfig trusts the network's TLS CAs and presents a user's certificate.
func (f *Folder) TLSConfig(user Identity) (*tls.Config, error) {
	authorities, err := os.ReadFile(f.Path(f.Manifest.TLSCA))
	if err != nil {
		return nil, fmt.Errorf("reading the TLS CAs: %w; %s", err, damagedRemedy)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(authorities) {
		return nil, fmt.Errorf("%q holds no certificate; %s", f.Path(f.Manifest.TLSCA), damagedRemedy)
	}
	pair, err := tls.LoadX509KeyPair(f.Path(path.Join(user.TLS, "client.crt")), f.Path(path.Join(user.TLS, "client.key")))
	if err != nil {
		return nil, fmt.Errorf("reading the TLS pair in %q: %w; %s", f.Path(user.TLS), err, damagedRemedy)
	}
	shift := f.TLSTimeShift
	return &tls.Config{
		RootCAs: roots, Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12,
		Time: func() time.Time { return time.Now().Add(-shift) },
	}, nil
}

// Genesis reads the channel's first block.
func (f *Folder) Genesis() (*common.Block, error) {
	var block common.Block
	raw, err := os.ReadFile(f.Path(f.Manifest.Genesis))
	if err == nil {
		err = proto.Unmarshal(raw, &block)
	}
	if err != nil {
		return nil, fmt.Errorf("reading the genesis block %q: %w; %s", f.Path(f.Manifest.Genesis), err, damagedRemedy)
	}
	return &block, nil
}

// Connect returns a client with a connection to each of Nodes, acting as the
// Manifest's Client. The caller closes it.
func (n *Network) Connect() (*traffic.Client, error) {
	var orderers []Orderer
	for _, node := range n.Nodes {
		orderers = append(orderers, node.Orderer)
	}
	return n.Dial(orderers)
}

// Dial is Connect for any orderers.
func (f *Folder) Dial(orderers []Orderer) (*traffic.Client, error) {
	signer, err := f.Signer(f.Manifest.Client)
	if err != nil {
		return nil, err
	}
	tlsConfig, err := f.TLSConfig(f.Manifest.Client)
	if err != nil {
		return nil, err
	}
	var endpoints []traffic.Endpoint
	for _, orderer := range orderers {
		endpoints = append(endpoints, traffic.Endpoint{Name: orderer.Name, Address: orderer.Address})
	}
	return traffic.Dial(f.Manifest.Channel, signer, tlsConfig, endpoints)
}

// writeJSON replaces a file in one step, so that a reader never sees a part of it.
func writeJSON[T Manifest | setup](path string, value T) error {
	text, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	return vfs.WriteFileAtomic(vfs.OS, path, append(text, '\n'))
}
