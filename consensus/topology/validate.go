package topology

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"
)

// Limits on the size of a topology.
const (
	// MaxGroups is the most groups that a channel may have.
	MaxGroups = 256
	// MaxNodes is the most nodes that a channel may have.
	MaxNodes = 4096
	// MaxSuperleafNodes is the most nodes that one superleaf may have.
	MaxSuperleafNodes = 7

	maxTextBytes        = 253 // of a host, an MSP ID or a path
	maxCertificateBytes = 16 << 10
)

const nameRule = "1 to 63 letters, digits and inner hyphens"

var (
	namePattern = regexp.MustCompile(`^[A-Za-z0-9]([A-Za-z0-9-]{0,61}[A-Za-z0-9])?$`)
	hostPattern = regexp.MustCompile(`^[A-Za-z0-9._:%-]+$`)
)

// New checks groups and tuning and returns a topology made of sorted copies,
// with back pointers, Identity and PublicKey filled in. It leaves its arguments
// alone, so the groups of one topology can seed the next.
func New(groups []*Group, tuning Tuning) (*Topology, error) {
	if len(groups) == 0 || len(groups) > MaxGroups {
		return nil, fmt.Errorf("the topology has %d groups; list 1 to %d", len(groups), MaxGroups)
	}
	if err := tuning.check(len(groups)); err != nil {
		return nil, err
	}
	b := builder{
		topology: &Topology{Tuning: tuning, protocol: Protocol1, nodes: map[NodeID]*Node{}, superleaves: map[SuperleafID]*Superleaf{}},
		owners:   map[claim]string{},
	}
	for _, group := range groups {
		if err := b.addGroup(*group); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(b.topology.Groups, func(x, y *Group) int { return cmp.Compare(x.ID, y.ID) })
	return b.topology, nil
}

// claim is something that only one member may have.
type claim struct{ kind, what, value string }

type builder struct {
	topology *Topology
	owners   map[claim]string
}

func (b *builder) claim(c claim, owner string) error {
	if other, taken := b.owners[c]; taken {
		return fmt.Errorf("%s %q has the same %s; give each its own", c.kind, other, c.what)
	}
	b.owners[c] = owner
	return nil
}

// enrol checks an ID, unique in the channel, and a name, unique in scope.
func (b *builder) enrol(kind string, id uint32, scope, name string) error {
	if id == 0 {
		return errors.New("the ID is 0; IDs start at 1")
	}
	if !namePattern.MatchString(name) {
		return errors.New("the name is not allowed; use " + nameRule)
	}
	if err := b.claim(claim{kind, "ID", strconv.FormatUint(uint64(id), 10)}, name); err != nil {
		return err
	}
	return b.claim(claim{kind, "name", scope + "/" + name}, name)
}

func (b *builder) addGroup(group Group) error {
	if err := b.enrol(kindGroup, uint32(group.ID), "", group.Name); err != nil {
		return group.blame(err)
	}
	if err := checkPath(group.Path); err != nil {
		return group.blame(err)
	}
	given := group.Superleaves
	if len(given) == 0 {
		return group.blame(errors.New("it has no superleaves; add one or remove the group"))
	}
	group.Superleaves = nil
	for _, superleaf := range given {
		if err := b.addSuperleaf(&group, *superleaf); err != nil {
			return err
		}
	}
	slices.SortFunc(group.Superleaves, func(x, y *Superleaf) int { return cmp.Compare(x.ID, y.ID) })
	b.topology.Groups = append(b.topology.Groups, &group)
	return nil
}

func (b *builder) addSuperleaf(group *Group, superleaf Superleaf) error {
	if err := b.enrol(kindSuperleaf, uint32(superleaf.ID), group.Name, superleaf.Name); err != nil {
		return superleaf.blame(err)
	}
	if size := len(superleaf.MSPID); size == 0 || size > maxTextBytes {
		return superleaf.blame(fmt.Errorf("its MSP ID has %d bytes; name its organisation's MSP in 1 to %d", size, maxTextBytes))
	}
	given := superleaf.Nodes
	if len(given) == 0 || len(given) > MaxSuperleafNodes {
		return superleaf.blame(fmt.Errorf("it has %d nodes; list 1 to %d", len(given), MaxSuperleafNodes))
	}
	superleaf.Group, superleaf.Nodes = group, nil
	for _, original := range given {
		node := *original
		node.Superleaf = &superleaf
		if err := b.addNode(&node); err != nil {
			return node.blame(err)
		}
		superleaf.Nodes = append(superleaf.Nodes, &node)
	}
	slices.SortFunc(superleaf.Nodes, func(x, y *Node) int { return cmp.Compare(x.ID, y.ID) })
	group.Superleaves = append(group.Superleaves, &superleaf)
	b.topology.superleaves[superleaf.ID] = &superleaf
	return nil
}

func (b *builder) addNode(node *Node) error {
	if len(b.topology.nodes) == MaxNodes {
		return fmt.Errorf("the topology has more than %d nodes; list fewer", MaxNodes)
	}
	if err := b.enrol(kindNode, uint32(node.ID), "", node.Name); err != nil {
		return err
	}
	host, port, err := splitAddress(node.Address)
	if err != nil {
		return err
	}
	node.Address = joinAddress(host, port)
	if err := b.claim(claim{kindNode, "address", strings.ToLower(node.Address)}, node.Name); err != nil {
		return err
	}
	if err := node.identify(); err != nil {
		return err
	}
	key, err := x509.MarshalPKIXPublicKey(node.PublicKey)
	if err != nil {
		return fmt.Errorf("its key cannot be encoded: %w", err)
	}
	b.topology.nodes[node.ID] = node
	return b.claim(claim{kindNode, "key", string(key)}, node.Name)
}

// identify strips the certificate of surrounding text, so that every node
// derives the same Identity from it.
func (n *Node) identify() error {
	der, err := certificateDER(n.Certificate)
	if err != nil {
		return err
	}
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		return fmt.Errorf("its certificate does not parse (%w); give the file in its MSP's signcerts folder", err)
	}
	switch certificate.PublicKey.(type) {
	case *ecdsa.PublicKey, ed25519.PublicKey:
	default:
		return fmt.Errorf("its certificate has a key of type %v; enrol it with an ECDSA or Ed25519 key", certificate.PublicKeyAlgorithm)
	}
	n.PublicKey = certificate.PublicKey
	n.Certificate = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	n.Identity, err = proto.Marshal(&mspproto.SerializedIdentity{Mspid: n.Superleaf.MSPID, IdBytes: n.Certificate})
	if err != nil {
		return fmt.Errorf("MSP ID %q cannot be encoded: %w", n.Superleaf.MSPID, err)
	}
	return nil
}

func certificateDER(text []byte) ([]byte, error) {
	if len(text) > maxCertificateBytes {
		return nil, fmt.Errorf("its certificate has %d bytes, above the limit of %d; give the enrolment certificate alone", len(text), maxCertificateBytes)
	}
	block, _ := pem.Decode(text)
	if block == nil || block.Type != "CERTIFICATE" {
		return nil, errors.New("its certificate is not a PEM CERTIFICATE block; give the file in its MSP's signcerts folder")
	}
	return block.Bytes, nil
}

// CheckAddress tells whether an address is fit for a node or an endpoint.
func CheckAddress(address string) error {
	_, _, err := splitAddress(address)
	return err
}

func splitAddress(address string) (host string, port uint16, err error) {
	host, portText, splitErr := net.SplitHostPort(address)
	number, portErr := strconv.ParseUint(portText, 10, 16)
	if splitErr != nil || portErr != nil || number == 0 || len(host) > maxTextBytes || !hostPattern.MatchString(host) {
		return "", 0, fmt.Errorf("address %.300q is not valid; write HOST:PORT with a port from 1 to 65535", address)
	}
	return host, uint16(number), nil
}

func joinAddress(host string, port uint16) string {
	return net.JoinHostPort(host, strconv.Itoa(int(port)))
}

func checkPath(path string) error {
	if path == "" {
		return nil
	}
	for part := range strings.SplitSeq(path, "/") {
		if len(path) > maxTextBytes || !namePattern.MatchString(part) {
			return fmt.Errorf("path %.300q is not valid; write at most %d bytes, such as \"eu/west\", each part %s", path, maxTextBytes, nameRule)
		}
	}
	return nil
}
