package compose

import (
	"bytes"
	"cmp"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"text/template"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// Inside the project, a service's name is its host name, and these are its ports.
const (
	ordererPort    = 7050
	peerPort       = 7051
	adminPort      = 7053
	operationsPort = 9443
)

const (
	// imageUser is the user and the group of docker/Dockerfile.
	imageUser    = 7050
	projectMount = "/project"
)

//go:embed compose.yaml.tmpl
var composeYAML string

var (
	composeTemplate = template.Must(template.New("compose.yaml").Parse(composeYAML))
	imageName       = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._/:@-]{0,511}$`)
)

type options struct {
	dir, topology, peerProtocol, image, peerImage string
	basePort                                      int
	protocol                                      topology.Protocol
}

// project fills composeTemplate.
type project struct {
	devnet.Manifest
	Topology, Image, PeerImage, User, Mount          string
	OrdererPort, PeerPort, AdminPort, OperationsPort int
	Groups                                           []string
	Nodes, Peers                                     []service
}

// service is an orderer or a peer, with its published addresses.
type service struct {
	devnet.Orderer
	devnet.Identity
}

func inside(service string, port int) string { return net.JoinHostPort(service, strconv.Itoa(port)) }

// create writes a project, once it knows that the options can work.
func create(o options) error {
	if err := o.check(); err != nil {
		return err
	}
	generated, err := o.generate()
	if err != nil {
		return err
	}
	p, err := o.plan(generated)
	if err != nil {
		return err
	}
	if err := p.write(o.dir, generated); err != nil {
		return fmt.Errorf("writing the project: %w; make room or choose another --dir, and remove what was written in %q", err, o.dir)
	}
	return nil
}

func (o options) check() error {
	if !imageName.MatchString(o.image) {
		return fmt.Errorf("--image %q is not the name of an image; give one such as rcanopus-orderer:latest", o.image)
	}
	if o.peerImage != "" && !imageName.MatchString(o.peerImage) {
		return fmt.Errorf("--peer-image %q is not the name of an image; give one such as hyperledger/fabric-peer:3.1", o.peerImage)
	}
	if o.dir == "" {
		return errors.New("no folder is named for the project; give one with --dir")
	}
	entries, err := os.ReadDir(o.dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w; choose another --dir", err)
	}
	if len(entries) > 0 {
		return fmt.Errorf("folder %q is not empty, and new keys would not fit a network's ledgers; choose another --dir", o.dir)
	}
	return nil
}

func (o options) generate() (*netgen.Network, error) {
	shape, err := netgen.ParseShape(o.topology)
	if err != nil {
		return nil, err
	}
	names := netgen.NodeNames(shape)
	ports := devnet.PortsPerNode * len(names)
	if o.peerImage != "" {
		ports += len(shape)
	}
	if highest := math.MaxUint16 - ports + 1; o.basePort < 1 || o.basePort > highest {
		return nil, fmt.Errorf("the project needs %d ports in a row; choose a --base-port from 1 to %d", ports, highest)
	}
	return netgen.Generate(netgen.Spec{
		Shape: shape, Protocol: cmp.Or(o.protocol, netgen.NewChannelProtocol), PeerProtocol: o.peerProtocol,
		Address: func(index int) string { return inside(names[index], ordererPort) },
	})
}

// plan enrols the peers, if there are to be any.
func (o options) plan(generated *netgen.Network) (*project, error) {
	p := &project{
		Manifest: devnet.Describe(generated, o.basePort),
		Topology: o.topology, Image: o.image, PeerImage: o.peerImage, Mount: projectMount,
		OrdererPort: ordererPort, PeerPort: peerPort, AdminPort: adminPort, OperationsPort: operationsPort,
	}
	// Only their owner can read the keys. Root gives them to the image's user instead.
	p.User = fmt.Sprintf("%d:%d", os.Geteuid(), os.Getegid())
	if os.Geteuid() == 0 {
		p.User = fmt.Sprintf("%d:%[1]d", imageUser)
	}
	for i, orderer := range p.Orderers {
		p.Nodes = append(p.Nodes, service{orderer, devnet.IdentityOf(generated.Nodes[i])})
	}
	for i, group := range generated.Topology.Groups {
		p.Groups = append(p.Groups, group.Name)
		if o.peerImage == "" {
			continue
		}
		name := group.Name + "-peer"
		peer, err := generated.ApplicationOrg.Enrol(name, netgen.RolePeer, name)
		if err != nil {
			return nil, err
		}
		published := inside("127.0.0.1", o.basePort+devnet.PortsPerNode*len(p.Nodes)+i)
		p.Peers = append(p.Peers, service{devnet.Orderer{Name: name, Group: group.Name, Address: published}, devnet.IdentityOf(peer)})
	}
	return p, nil
}

// write leaves compose.yaml for last, so that it marks a whole project.
func (p *project) write(dir string, generated *netgen.Network) error {
	var text bytes.Buffer
	if err := composeTemplate.Execute(&text, p); err != nil {
		return err
	}
	folder := &devnet.Folder{Dir: dir, Manifest: p.Manifest}
	if err := folder.WriteMaterial(generated); err != nil {
		return err
	}
	if err := folder.WriteManifest(); err != nil {
		return err
	}
	// Compose would name the project after its folder, and so hand it the volumes of an earlier network.
	name := fmt.Sprintf("COMPOSE_PROJECT_NAME=rcanopus-%x\n", chain.HeaderHash(generated.Genesis.Header)[:4])
	if err := os.WriteFile(folder.Path(".env"), []byte(name), 0o644); err != nil {
		return err
	}
	if os.Geteuid() == 0 {
		if err := p.giveToImageUser(folder); err != nil {
			return err
		}
	}
	return os.WriteFile(folder.Path("compose.yaml"), text.Bytes(), 0o644)
}

// giveToImageUser hands over just what the containers mount.
func (p *project) giveToImageUser(folder *devnet.Folder) error {
	mounted := p.JoinMounts()
	for _, node := range p.Nodes {
		mounted = append(mounted, node.MSP, node.TLS)
	}
	for _, root := range mounted {
		err := filepath.WalkDir(folder.Path(root), func(path string, _ fs.DirEntry, err error) error {
			if err != nil {
				return err
			}
			return os.Lchown(path, imageUser, imageUser)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// JoinMounts lists what the service "join" reads. No container gets a CA's key.
func (p *project) JoinMounts() []string {
	return []string{"network.json", p.Genesis, p.TLSCA, p.OrdererAdmins[0].TLS, p.Admin.MSP}
}
