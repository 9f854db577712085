package report

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"maps"
	"slices"
	"time"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/configtx"
)

// memberChanges matches members by ID, as orderers do.
func memberChanges(before, after *topology.Topology) []string {
	var lines []string
	if before.Protocol() != after.Protocol() {
		lines = append(lines, fmt.Sprintf("upgrade the channel from protocol %d to protocol %d, which cannot be undone", before.Protocol(), after.Protocol()))
	}
	lines = slices.Concat(lines, absent("remove", before, after), absent("add", after, before))
	for _, group := range after.Groups {
		if old := before.Group(group.ID); old != nil && old.Path != group.Path {
			lines = append(lines, fmt.Sprintf("change the path of group %s from %q to %q", group.Name, old.Path, group.Path))
		}
	}
	for _, node := range after.Nodes() {
		if old := before.Node(node.ID); old != nil {
			lines = append(lines, nodeChanges(old, node, before.NodeByKey(node.PublicKey) == old)...)
		}
	}
	settings := maps.Collect(before.Tuning.All())
	for key, value := range after.Tuning.All() {
		if settings[key] != value {
			lines = append(lines, fmt.Sprintf("set %s to %s, from %s", key, value, settings[key]))
		}
	}
	return lines
}

// absent names the members that one topology has and the other lacks.
func absent(verb string, one, other *topology.Topology) []string {
	var lines []string
	for _, group := range one.Groups {
		if other.Group(group.ID) == nil {
			lines = append(lines, fmt.Sprintf("%s group %s", verb, group.Name))
		}
		for _, superleaf := range group.Superleaves {
			if other.Superleaf(superleaf.ID) == nil {
				lines = append(lines, fmt.Sprintf("%s superleaf %s of %s", verb, configtx.FullName(superleaf), plain(superleaf.MSPID)))
			}
			for _, node := range superleaf.Nodes {
				if other.Node(node.ID) == nil {
					lines = append(lines, fmt.Sprintf("%s node %s", verb, describe(node)))
				}
			}
		}
	}
	return lines
}

func describe(node *topology.Node) string {
	return fmt.Sprintf("%s (%s, %s)", node.Name, configtx.FullName(node.Superleaf), node.Address)
}

func nodeChanges(old, node *topology.Node, sameKey bool) []string {
	var lines []string
	if describe(old) != describe(node) {
		lines = append(lines, fmt.Sprintf("change node %s to %s", describe(old), describe(node)))
	}
	if !bytes.Equal(old.Identity, node.Identity) {
		key := "a new key"
		if sameKey {
			key = "the same key"
		}
		lines = append(lines, fmt.Sprintf("give node %s a certificate for %s, valid until %s", node.Name, key, expiry(node).Format(time.DateOnly)))
	}
	return lines
}

func organisationChanges(current, next *channelconfig.Config) []string {
	var lines []string
	for _, org := range next.OrdererOrgs() {
		if old := current.OrdererOrg(org.MSPID); old == nil {
			lines = append(lines, fmt.Sprintf("add orderer organisation %s, with endpoints %s", plain(org.MSPID), list(org.Endpoints)))
		} else if !slices.Equal(old.Endpoints, org.Endpoints) {
			lines = append(lines, fmt.Sprintf("set the endpoints of %s to %s", plain(org.MSPID), list(org.Endpoints)))
		}
	}
	for _, org := range current.OrdererOrgs() {
		if next.OrdererOrg(org.MSPID) == nil {
			lines = append(lines, "remove orderer organisation "+plain(org.MSPID))
		}
	}
	before, after := configtx.MSPs(current.Proto()), configtx.MSPs(next.Proto())
	for _, id := range slices.Sorted(maps.Keys(after)) {
		lines = slices.Concat(lines, absentTrust("add", after[id], before[id]), absentTrust("remove", before[id], after[id]))
	}
	return lines
}

// absentTrust names the certificates and revocation lists that one MSP has and
// the other lacks, with the start of the fingerprint that openssl prints.
func absentTrust(verb string, one, other *mspproto.FabricMSPConfig) []string {
	var lines []string
	for _, part := range []struct {
		kind string
		of   func(*mspproto.FabricMSPConfig) [][]byte
	}{
		{"CA", (*mspproto.FabricMSPConfig).GetRootCerts},
		{"intermediate CA", (*mspproto.FabricMSPConfig).GetIntermediateCerts},
		{"TLS CA", (*mspproto.FabricMSPConfig).GetTlsRootCerts},
		{"intermediate TLS CA", (*mspproto.FabricMSPConfig).GetTlsIntermediateCerts},
		{"admin", (*mspproto.FabricMSPConfig).GetAdmins},
		{"revocation list", (*mspproto.FabricMSPConfig).GetRevocationList},
	} {
		for _, text := range part.of(one) {
			if der := derOf(text); !slices.ContainsFunc(part.of(other), func(known []byte) bool { return bytes.Equal(derOf(known), der) }) {
				name := ""
				if certificate, err := x509.ParseCertificate(der); err == nil {
					name = " " + plain(certificate.Subject.CommonName)
				}
				lines = append(lines, fmt.Sprintf("%s %s%s of %s (SHA-256 %.16X)", verb, part.kind, name, plain(one.Name), sha256.Sum256(der)))
			}
		}
	}
	return lines
}

func derOf(text []byte) []byte {
	if block, _ := pem.Decode(text); block != nil {
		return block.Bytes
	}
	return text
}
