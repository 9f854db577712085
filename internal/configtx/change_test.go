package configtx

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

const (
	newOrganization = "Organizations: [{ID: Orderer2MSP, MSPDir: orderer2}]\n"
	newGroup2       = `Groups: [{Name: asia, Superleaves: [{Name: second, MSPID: Orderer2MSP, Nodes: [{Name: second-1, Address: "s:1", Identity: bg1-sl2-n1.pem}]}]}]`
)

func inFirst(nodes string) string {
	return "Groups: [{Name: europe, Superleaves: [{Name: first, Nodes: [" + nodes + "]}]}]"
}

// step applies a change, and gives the result the next sequence.
func (s site) step(current *channelconfig.Config, plan string, change Change) (next *channelconfig.Config, err error) {
	if plan != "" {
		if change.Plan, err = s.plan(plan); err != nil {
			return nil, err
		}
	}
	if next, err = change.Apply(current); err != nil {
		return nil, err
	}
	config := next.Proto()
	config.Sequence++
	return channelconfig.New(next.ChannelID(), config)
}

func outline(t *testing.T, config *channelconfig.Config) string {
	members, err := topology.FromConfig(config)
	must(t, err)
	var words []string
	for _, node := range members.Nodes() {
		words = append(words, fmt.Sprintf("%d/%d/%d=%s", node.Superleaf.Group.ID, node.Superleaf.ID, node.ID, node.Name))
	}
	for _, org := range config.OrdererOrgs() {
		words = append(words, fmt.Sprint(org.MSPID, org.Endpoints))
	}
	return strings.Join(words, " ")
}

func TestChangesKeepIDsAndDeriveEndpoints(t *testing.T) {
	s := newSite(t)
	config, err := s.genesis(t, sample(t, "orderers.first.example:443", "f:1", "one.first.example:7050", "f:1"))
	must(t, err)
	for _, test := range []struct {
		name, plan string
		change     Change
		wanted     string
	}{
		{"add an organisation", newOrganization + newGroup2, Change{OrganizationsOnly: true}, "1/1/1=first-1 Orderer1MSP[f:1] Orderer2MSP[s:1]"},
		{"add its group", newOrganization + newGroup2, Change{}, "1/1/1=first-1 20001/20001/20001=second-1 Orderer1MSP[f:1] Orderer2MSP[s:1]"},
		{"remove both", "", Change{RemoveGroups: []string{"asia"}, RemoveOrganizations: []string{"Orderer2MSP"}}, "1/1/1=first-1 Orderer1MSP[f:1]"},
		{"add a node", inFirst(`{Name: first-2, Address: "f:2", Identity: bg1-sl1-n2.pem}`), Change{}, "1/1/1=first-1 1/1/40001=first-2 Orderer1MSP[f:1 f:2]"},
		{"remove a node", "", Change{RemoveNodes: []string{"first-1"}}, "1/1/40001=first-2 Orderer1MSP[f:2]"},
		{"move and rekey", inFirst(`{Name: first-2, Address: "f:3", Identity: bg1-sl1-n1.pem}`), Change{}, "1/1/40001=first-2 Orderer1MSP[f:3]"},
		{"choose endpoints", `Organizations: {ID: Orderer1MSP, OrdererEndpoints: "proxy:1"}`, Change{}, "1/1/40001=first-2 Orderer1MSP[proxy:1]"},
		{"replace a node", inFirst(`{Name: first-2, Address: "f:4", Identity: bg1-sl1-n2.pem}`), Change{RemoveNodes: []string{"first-2"}}, "1/1/80001=first-2 Orderer1MSP[proxy:1]"},
	} {
		if config, err = s.step(config, test.plan, test.change); err != nil {
			t.Fatalf("%s: %v", test.name, err)
		}
		if got := outline(t, config); got != test.wanted {
			t.Fatalf("%s gives %s, want %s", test.name, got, test.wanted)
		}
	}
	tuned, err := s.step(config, "Tuning: {PipelineDepth: 8, LeaderTimeout: 1s}", Change{Settings: []string{"leader-timeout=3s"}})
	must(t, err)
	changed := minus(tuned.KafkaBrokers(), config.KafkaBrokers())
	if !slices.Equal(changed, []string{"tuning.pipeline-depth.8:0", "tuning.leader-timeout.3s:0"}) || len(config.Differences(tuned)) != 1 {
		t.Errorf("tuning changes the lines %q, and would %q", changed, config.Differences(tuned))
	}
}

func TestNewCAIsAddedToAnOrganization(t *testing.T) {
	s := newSite(t)
	config, err := s.genesis(t, sample(t))
	must(t, err)
	s.write(t, "orderer1/tlscacerts/next.pem", string(s.OrdererOrgs[1].TLSCA.PEM))
	next, err := s.step(config, "Organizations: [{ID: Orderer1MSP, MSPDir: orderer1}]", Change{})
	must(t, err)
	differences := config.Differences(next)
	if len(next.OrdererOrg("Orderer1MSP").TLSRoots) != 2 || !slices.Equal(differences, []string{"change value /Channel/Orderer/FirstOrderers/MSP"}) {
		t.Errorf("the update would %q", differences)
	}
}

func TestRefusedChanges(t *testing.T) {
	s := newSite(t)
	config, err := s.genesis(t, sample(t))
	must(t, err)
	const moved = `Groups: [{Name: asia, Superleaves: [{Name: first, MSPID: Orderer1MSP, Nodes: [{Name: first-1, Address: "f:1", Identity: bg1-sl1-n1.pem}]}]}]`
	for _, test := range []struct {
		plan   string
		change Change
		wanted string
	}{
		{newOrganization + newGroup2, Change{}, `line 2: MSP "Orderer2MSP" of superleaf asia/second is not yet an orderer organisation`},
		{newOrganization, Change{}, "has no Endpoints"},
		{moved, Change{}, "node first-1 is in superleaf europe/first and cannot move"},
		{moved, Change{RemoveGroups: []string{"europe"}}, "would change its ID or its superleaf"},
		{"Groups: [{Name: europe, Superleaves: [{Name: first, MSPID: Orderer2MSP}]}]", Change{}, "cannot pass to"},
		{inFirst(`{Name: frist-1, Address: "f:2"}`), Change{}, `certificate of new node "frist-1"`},
		{inFirst(`{Name: first-2, Address: "f:2", Identity: bg1-sl1-n1.pem}`), Change{}, `node "first-1" has the same key`},
		{inFirst(`{Name: first-1}, {Name: first-1}`), Change{}, "listed twice"},
		{"Organizations: [{ID: Orderer1MSP, MSPDir: orderer2}]", Change{}, `node 1 ("first-1"): its certificate is not valid`},
		{"Organizations: [{Name: FirstOrderers, ID: Orderer2MSP, MSPDir: orderer2}]", Change{}, "which cannot change"},
		{"Version: 2\nRegions: []", Change{}, "this release reads version 1"},
		{"# nothing", Change{}, "give Groups, Organizations or Tuning"},
		{"", Change{RemoveNodes: []string{"first-1"}}, `superleaf 1 ("first"): it has 0 nodes`},
		{"", Change{RemoveNodes: []string{"first-9"}}, `no node named "first-9"`},
		{"", Change{RemoveSuperleaves: []string{"first"}}, "GROUP/SUPERLEAF"},
		{"", Change{RemoveSuperleaves: []string{"europe/first"}}, "it has no superleaves"},
		{"", Change{RemoveOrganizations: []string{"Orderer1MSP"}}, "still runs superleaf europe/first"},
		{"", Change{Settings: []string{"pipeline-depth"}}, "write KEY=VALUE"},
		{"", Change{Settings: []string{"replication=2"}}, "above a majority of the 1 groups"},
	} {
		_, err := s.step(config, test.plan, test.change)
		wantError(t, err, test.wanted)
	}
}

func FuzzPlan(f *testing.F) {
	s := newSite(f)
	config, err := s.genesis(f, sample(f))
	must(f, err)
	f.Add(newOrganization+newGroup2, true)
	f.Add("Tuning: {pending-bytes: 1 MB}\n"+inFirst(`{Name: first-2, Address: "f:2", Identity: bg1-sl1-n2.pem}`), false)
	f.Fuzz(func(t *testing.T, text string, organizationsOnly bool) {
		if !staysInFolder(text) {
			return
		}
		if next, err := s.step(config, text, Change{OrganizationsOnly: organizationsOnly}); err == nil && !strings.HasPrefix(outline(t, next), "1/1/1=first-1 ") {
			t.Fatalf("a plan removed or renumbered a member: %s", outline(t, next))
		}
	})
}

// Fabric lets two organisations share an MSP.
func TestOrganisationsOfOneMSPKeepTheirOwnEndpoints(t *testing.T) {
	config, err := newSite(t).genesis(t, sample(t))
	must(t, err)
	shared := config.Proto()
	orgs := shared.ChannelGroup.Groups[ordererKey].Groups
	orgs["Twin"] = proto.CloneOf(orgs[config.OrdererOrgs()[0].Name])
	orgs["Twin"].Values[endpointsKey].Value = msptest.Marshal(&common.OrdererAddresses{Addresses: []string{"twin:1"}})
	config, err = channelconfig.New(config.ChannelID(), shared)
	must(t, err)
	for range 40 { // each has its own order of a map
		next, err := Change{}.Apply(config)
		must(t, err)
		if differences := config.Differences(next); len(differences) > 0 {
			t.Fatalf("no change at all would %q", differences)
		}
	}
}
