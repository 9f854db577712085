package configtx

import (
	"crypto/x509"
	"fmt"
	"slices"
	"strings"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/pki"
	"github.com/rcanopus/rcanopus/internal/textfile"
	"github.com/rcanopus/rcanopus/internal/yamlfile"
)

const (
	planVersion         = "1"
	maxCertificateBytes = 1 << 20
)

// Plan is a topology section. It names members and settings to add to a
// channel or to change there, and never removes one by leaving it out.
type Plan struct {
	at           yamlfile.Value
	peerProtocol string
	tuning       []yamlfile.Entry
	orgs         []*organization
	groups       []plannedGroup
}

// planned is a member of a Plan. What its file leaves out is empty.
type planned struct {
	yamlfile.Section
	name string
}

type plannedGroup struct {
	planned
	path        string
	superleaves []plannedSuperleaf
}

type plannedSuperleaf struct {
	planned
	mspID string
	nodes []plannedNode
}

type plannedNode struct {
	planned
	address     string
	certificate []byte
}

// ReadPlan reads a topology file, and the certificates and MSP folders that it names.
func ReadPlan(path string) (*Plan, error) {
	root, err := yamlfile.Read(path)
	if err != nil {
		return nil, err
	}
	return readPlanFile(root)
}

func readPlanFile(root yamlfile.Value) (*Plan, error) {
	if root.OpenSection().Get(planKey).Present() {
		root = root.Section(planKey).Get(planKey)
	}
	if !root.Present() {
		root.Failf("the file says nothing; give Groups, Organizations or Tuning")
	}
	plan := readPlan(root)
	if err := root.Err(); err != nil {
		return nil, err
	}
	return plan, nil
}

func readPlan(value yamlfile.Value) *Plan {
	if version := value.OpenSection().Get("Version"); version.Present() && version.Text() != planVersion {
		version.Failf("Version is %.20q and this release reads version %s; upgrade it or correct the line", version.Text(), planVersion)
	}
	section := value.Section("Groups", "Tuning", "Organizations", "PeerProtocol", "Version")
	protocol := section.Get("PeerProtocol")
	plan := &Plan{
		at:           value,
		peerProtocol: usualSpelling(protocol.Text(), peerProtocols),
		tuning:       section.Get("Tuning").Entries(),
		orgs:         readOrganizations(section.Get("Organizations")),
	}
	if protocol.Present() && !slices.Contains(peerProtocols, plan.peerProtocol) {
		protocol.Failf("PeerProtocol is %.80q; use %s", protocol.Text(), strings.Join(peerProtocols, " or "))
	}
	nodeNames := map[string]bool{}
	for _, member := range readMembers(section.Get("Groups"), "group", map[string]bool{}, "Path", "Superleaves") {
		plan.groups = append(plan.groups, plannedGroup{member, member.Get("Path").Text(), readSuperleaves(member.Get("Superleaves"), nodeNames)})
	}
	return plan
}

func readSuperleaves(list yamlfile.Value, nodeNames map[string]bool) []plannedSuperleaf {
	var superleaves []plannedSuperleaf
	for _, member := range readMembers(list, "superleaf", map[string]bool{}, "MSPID", "Nodes") {
		superleaf := plannedSuperleaf{planned: member, mspID: member.Get("MSPID").Text()}
		for _, node := range readMembers(member.Get("Nodes"), "node", nodeNames, "Address", "Identity") {
			superleaf.nodes = append(superleaf.nodes, plannedNode{node, node.Get("Address").Text(), readIdentity(node.Get("Identity"))})
		}
		superleaves = append(superleaves, superleaf)
	}
	return superleaves
}

// readMembers reads a list whose names must not be in taken, and adds them.
func readMembers(list yamlfile.Value, kind string, taken map[string]bool, keys ...string) []planned {
	var members []planned
	for _, item := range list.List() {
		section := item.Section(append([]string{"Name"}, keys...)...)
		name := section.Get("Name").Required("the " + kind + "'s name").Text()
		switch {
		case taken[name]:
			item.Failf("%s %.80q is listed twice; give each its own Name", kind, name)
		case len(taken) == topology.MaxNodes:
			item.Failf("the file lists more than %d members of this kind; list fewer", topology.MaxNodes)
		}
		if item.Err() != nil {
			return nil
		}
		members, taken[name] = append(members, planned{section, name}), true
	}
	return members
}

func readIdentity(value yamlfile.Value) []byte {
	if value.Text() == "" || value.Err() != nil {
		return nil
	}
	certificate, err := readCertificate(value.Path())
	if err != nil {
		value.Failf("Identity: %w; name the certificate in the node's msp/signcerts folder", err)
	}
	return certificate
}

// readCertificate returns a file's first certificate, as an orderer takes it from signcerts.
func readCertificate(path string) ([]byte, error) {
	text, err := textfile.Read(path, maxCertificateBytes)
	if err != nil {
		return nil, err
	}
	blocks := pki.Blocks(text, pki.CertificateBlock)
	if len(blocks) == 0 {
		return nil, fmt.Errorf("%q holds no whole PEM certificate", path)
	}
	certificate, err := x509.ParseCertificate(blocks[0].Bytes)
	if err != nil {
		return nil, fmt.Errorf("the certificate in %q is damaged (%w)", path, err)
	}
	return pki.Encode(certificate), nil
}
