package configtx

import (
	"cmp"
	"math"
	"strings"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"

	"github.com/rcanopus/rcanopus/internal/msprules"
	"github.com/rcanopus/rcanopus/internal/yamlfile"
)

// idemixType marks an MSPConfig that holds an IdemixMSPConfig.
const idemixType = 1

// organization is one item of an Organizations list. Its group holds only what the item gives.
type organization struct {
	group
	name, mspID string
	endpoints   []string
}

func readOrganizations(list yamlfile.Value) []*organization {
	var orgs []*organization
	taken := map[string]bool{}
	for _, item := range list.List() {
		org := readOrganization(item)
		if taken[org.name] {
			item.Failf("organisation %.80q is listed twice; keep one of the two, or give each its own Name", org.name)
		}
		if item.Err() != nil {
			return nil
		}
		orgs, taken[org.name] = append(orgs, org), true
	}
	return orgs
}

func readOrganization(item yamlfile.Value) *organization {
	org := &organization{group: newGroup(item.Section(
		"Name", "ID", "MSPDir", "MSPType", "Policies", "AnchorPeers", "OrdererEndpoints", "AdminPrincipal", "SkipAsForeign"))}
	org.mspID = org.Get("ID").Required("the organisation's MSP ID").Text()
	org.name = cmp.Or(org.Get("Name").Text(), org.mspID)
	org.endpoints = readAddresses(org.Get("OrdererEndpoints"))
	kind := org.Get("MSPType")
	idemix := strings.EqualFold(kind.Text(), "idemix")
	if !idemix && kind.Text() != "" && !strings.EqualFold(kind.Text(), "bccsp") {
		kind.Failf("MSPType %.80q is unknown; use bccsp or idemix, or leave it out", kind.Text())
	}
	if foreign := org.Get("SkipAsForeign"); foreign.Bool() {
		foreign.Failf("organisation %.80q has SkipAsForeign, which needs a system channel; remove it and give the MSPDir", org.name)
	}
	if dir := org.Get("MSPDir"); dir.Present() && item.Err() == nil {
		if err := org.readMSP(dir.Path(), idemix); err != nil {
			dir.Failf("the MSP of organisation %.80q: %w", org.name, err)
		}
	}
	if org.Get("Policies").Present() {
		org.readPolicies()
	}
	return org
}

func (o *organization) readMSP(dir string, idemix bool) error {
	if idemix {
		config, err := msprules.LoadIdemixConfig(dir, o.mspID)
		o.setValue(mspKey, &mspproto.MSPConfig{Type: idemixType, Config: o.marshal(config)})
		return err
	}
	config, err := msprules.LoadConfig(dir, o.mspID)
	o.setValue(mspKey, &mspproto.MSPConfig{Config: o.marshal(config)})
	return err
}

// whole returns the group of an organisation that is new to the channel.
// Without Policies, its members may read and write and its admins administer it.
func (o *organization) whole() *common.ConfigGroup {
	checkName(o.Get("Name"), o.name)
	o.Get("MSPDir").Required("the folder that holds the organisation's cacerts and tlscacerts")
	if len(o.Policies) > 0 {
		return o.ConfigGroup
	}
	for name, role := range map[string]mspproto.MSPRole_MSPRoleType{
		readers: mspproto.MSPRole_MEMBER, writers: mspproto.MSPRole_MEMBER, admins: mspproto.MSPRole_ADMIN,
	} {
		principal, err := rolePrincipal(o.mspID, role)
		if err != nil {
			o.Failf("MSP ID %.80q: %w", o.mspID, err)
		}
		first := &common.SignaturePolicy{Type: &common.SignaturePolicy_SignedBy{}}
		o.setPolicy(name, common.Policy_SIGNATURE, &common.SignaturePolicyEnvelope{
			Rule: outOf(1, first), Identities: []*mspproto.MSPPrincipal{principal},
		})
	}
	return o.ConfigGroup
}

func (o *organization) setEndpoints() {
	if len(o.endpoints) > 0 {
		o.setValue(endpointsKey, &common.OrdererAddresses{Addresses: o.endpoints})
	}
}

func (o *organization) asOrderer() *common.ConfigGroup {
	o.setEndpoints()
	return o.whole()
}

func (o *organization) asApplication() *common.ConfigGroup {
	// No default can say who endorses.
	o.Get("Policies").Required("the organisation's policies")
	var anchors peer.AnchorPeers
	for _, item := range o.Get("AnchorPeers").List() {
		anchor := item.Section("Host", "Port")
		anchors.AnchorPeers = append(anchors.AnchorPeers, &peer.AnchorPeer{
			Host: anchor.Get("Host").Required("the peer's host").Text(),
			Port: int32(anchor.Get("Port").Required("the peer's port").Number(math.MaxUint16)),
		})
	}
	if len(anchors.AnchorPeers) > 0 {
		o.setValue("AnchorPeers", &anchors)
	}
	return o.whole()
}
