package channelconfig

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/pki"
)

// signatureBytes is room for one signature with its certificate.
const signatureBytes = 2 << 10

// hazard is something in a valid config that halts the channel or its peers, or that nodes would ignore.
type hazard struct {
	// subject tells the hazard from others of its kind, and is the same in each config that has it.
	subject string
	err     error
}

// hazardKinds decide, under protocol 2, which config transactions commit. So all
// nodes must have the same ones, and a change to them needs a new protocol.
var hazardKinds = []func(*Config) []hazard{
	(*Config).crashingACLs,
	(*Config).unverifiableSignatures,
	(*Config).nobodyToDial,
	(*Config).nobodyReads,
	(*Config).noNodeWrites,
	(*Config).noRoomForUpdates,
	(*Config).valuesOfFabric3,
	(*Config).keysOfFabric3,
	(*Config).ignoredConsenters,
}

// Hazards returns what in the config would halt the channel or its peers, or be
// ignored, each with its remedy. No update may bring one in, and a new channel should have none.
func (c *Config) Hazards() []error {
	var all []error
	for _, find := range hazardKinds {
		for _, found := range find(c) {
			all = append(all, found.err)
		}
	}
	return slices.Compact(all)
}

// checkHazards refuses only those that next brings in, so a channel that has one still takes other updates.
func (c *Config) checkHazards(next *Config) error {
	for _, find := range hazardKinds {
		had := map[string]bool{}
		for _, old := range find(c) {
			had[old.subject] = true
		}
		for _, found := range find(next) {
			if !had[found.subject] {
				return found.err
			}
		}
	}
	return c.checkOrderersKept(next)
}

func (c *Config) crashingACLs() (found []hazard) {
	for _, resource := range sortedKeys(c.acls) {
		if c.acls[resource].GetPolicyRef() == channelPath {
			found = append(found, hazard{resource, fmt.Errorf(
				"the ACL of %.100q names the group %s, which crashes a peer at each call; name a policy, such as %s/Readers", resource, channelPath, applicationPath)})
		}
	}
	return found
}

// unverifiableSignatures counts an organisation's first node as a hazard of its own, since only then do peers stop.
func (c *Config) unverifiableSignatures() (found []hazard) {
	signing := map[string]bool{}
	for _, node := range c.blockSigners() {
		mspID, _, _ := pki.ParseIdentity(node)
		signing[mspID] = true
	}
	for _, org := range c.ordererOrgs {
		if !c.members.MSP(org.MSPID).UsesSHA3() {
			continue
		}
		refusal := fmt.Errorf("orderer organisation %q has the signature hash family SHA3, but nodes sign with SHA-256, so peers would refuse its blocks; use SHA2", org.Name)
		found = append(found, hazard{"organisation " + org.MSPID, refusal})
		if signing[org.MSPID] {
			found = append(found, hazard{"nodes of " + org.MSPID, refusal})
		}
	}
	return found
}

// nobodyToDial follows peers, which use the global addresses only if no organisation has endpoints.
func (c *Config) nobodyToDial() []hazard {
	var endpoints []string
	for _, org := range c.ordererOrgs {
		endpoints = append(endpoints, org.Endpoints...)
	}
	if len(endpoints) == 0 {
		endpoints = c.globalAddresses
	}
	if slices.ContainsFunc(endpoints, isHostPort) {
		return nil
	}
	return []hazard{{err: errors.New("no orderer endpoint has the form HOST:PORT, so peers would have nobody to dial; list the orderers in their organisations' Endpoints")}}
}

func isHostPort(address string) bool {
	host, portText, splitErr := net.SplitHostPort(address)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	return splitErr == nil && portErr == nil && host != "" && port != 0
}

func (c *Config) nobodyReads() []hazard {
	path := c.readersInForce()
	if c.policies[path] != nil {
		return nil
	}
	return []hazard{{path, fmt.Errorf("there is no policy %s, so nobody could fetch a block; add it, or keep it", path)}}
}

// noNodeWrites finds a config that is the last, because the node that takes an update signs its transaction.
func (c *Config) noNodeWrites() []hazard {
	path, nodes := c.writersInForce(), c.blockSigners()
	if writers := c.policies[path]; len(nodes) == 0 || writers != nil && slices.ContainsFunc(nodes, writers.Admits) {
		return nil
	}
	return []hazard{{path, fmt.Errorf("no orderer meets policy %s, so none could order a config update again; let the orderer organisations' nodes write", path)}}
}

// noRoomForUpdates finds a config that is the last, because a config transaction holds
// all of it, and the signatures of a node, a sender and the orderer organisations' admins.
func (c *Config) noRoomForUpdates() []hazard {
	limit, needed := c.batchSize.AbsoluteMaxBytes, proto.Size(c.source)+(2+len(c.ordererOrgs))*signatureBytes
	if uint64(needed) <= uint64(limit) {
		return nil
	}
	return []hazard{{fmt.Sprint(limit), fmt.Errorf(
		"BatchSize.AbsoluteMaxBytes is %d and a config transaction takes about %d bytes, so no later update could be ordered; raise it above that", limit, needed)}}
}

func (c *Config) valuesOfFabric3() (found []hazard) {
	for _, path := range []string{channelPath + "/Orderers", ordererPath + "/Orderers"} {
		if !c.isV3() && c.items[itemKey{valueItem, path}] != nil {
			found = append(found, hazard{path, fmt.Errorf("value %s crashes Fabric 2.5 peers, even if empty; remove it, or enable channel capability V3_0. %s", path, prepareRemedy)})
		}
	}
	return found
}

func (c *Config) keysOfFabric3() (found []hazard) {
	if c.isV3() {
		return nil
	}
	for _, path := range sortedKeys(c.mspIDs) {
		for _, certificate := range c.members.MSP(c.mspIDs[path]).Ed25519Certificates() {
			found = append(found, hazard{string(certificate.Raw), fmt.Errorf(
				"in organisation %s, %s has an Ed25519 key, which crashes Fabric 2.5 peers; use ECDSA, or enable channel capability V3_0", path, pki.Describe(certificate))})
		}
	}
	return found
}

// blockSigners returns the identities that BlockValidation lists, which on an RCanopus channel are its nodes.
func (c *Config) blockSigners() (identities [][]byte) {
	var rule common.SignaturePolicyEnvelope
	policy, _ := c.items[itemKey{policyItem, blockValidationPath}].(*common.ConfigPolicy)
	if policy.GetPolicy().GetType() != int32(common.Policy_SIGNATURE) || proto.Unmarshal(policy.Policy.Value, &rule) != nil {
		return nil
	}
	for _, principal := range rule.Identities {
		if principal.GetPrincipalClassification() == mspproto.MSPPrincipal_IDENTITY {
			identities = append(identities, principal.Principal)
		}
	}
	return identities
}
