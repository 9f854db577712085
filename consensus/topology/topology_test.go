package topology_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

func TestQuorumsShareAnHonestSuperleaf(t *testing.T) {
	for n := 1; n <= 100; n++ {
		f, quorum := topology.Faults(n), topology.Quorum(n)
		switch {
		case n < 3*f+1 || n >= 3*(f+1)+1:
			t.Errorf("%d is not the most faults that %d superleaves tolerate", f, n)
		case 2*quorum-n <= f:
			t.Errorf("two quorums of %d out of %d may share no honest superleaf", quorum, n)
		case 2*(quorum-1)-n > f:
			t.Errorf("a quorum of %d out of %d is larger than it needs to be", quorum, n)
		case quorum > n-f:
			t.Errorf("the honest among %d superleaves are no quorum of %d", n, quorum)
		}
	}
}

func TestNewSortsAndLinksCopies(t *testing.T) {
	c := newChannel(t, "")
	given := c.copyFor(t).Topology
	slices.Reverse(given.Groups)
	slices.Reverse(given.Group(1).Superleaves)
	slices.Reverse(given.Superleaf(1).Nodes)
	given.Node(2).Certificate = slices.Concat([]byte("Bag Attributes\n"), given.Node(2).Certificate, []byte("\n\n"))

	made, err := topology.New(given.Groups, given.Tuning)
	must(t, err)
	if !made.Equal(c.Topology) {
		t.Error("the order of the members, or text around a certificate, changed the topology")
	}
	if given.Groups[0].ID != 2 || given.Superleaf(1).Nodes[0].ID != 2 || !bytes.HasPrefix(given.Node(2).Certificate, []byte("Bag")) {
		t.Error("New changed its arguments")
	}
	for i, node := range made.Nodes() {
		linked := made.Node(node.ID) == node && made.Superleaf(node.Superleaf.ID) == node.Superleaf && made.Group(node.Superleaf.Group.ID) == node.Superleaf.Group
		if int(node.ID) != i+1 || !linked || made.NodeByKey(c.Nodes[i].Key.Public()) != node || !bytes.Equal(node.Identity, c.Nodes[i].Signer.Serialize()) {
			t.Errorf("node %d of the list is %+v", i, node)
		}
	}
	if made.Node(7) != nil || made.Superleaf(6) != nil || made.Group(3) != nil || made.NodeByKey(c.Client.Key.Public()) != nil || made.NodeByKey(nil) != nil {
		t.Error("a stranger was found")
	}
}

func TestNewRefuses(t *testing.T) {
	type view = *topology.Topology
	base := newChannel(t, "")
	for wanted, change := range map[string]func(view){
		"has 0 groups":                                  func(v view) { v.Groups = nil },
		"has 258 groups":                                func(v view) { v.Groups = slices.Repeat(v.Groups, 129) },
		`group 0 ("bg2"): the ID is 0`:                  func(v view) { v.Group(2).ID = 0 },
		`group "bg1" has the same ID`:                   func(v view) { v.Group(2).ID = 1 },
		`group "bg1" has the same name`:                 func(v view) { v.Group(2).Name = "bg1" },
		`path "eu//west" is not valid`:                  func(v view) { v.Group(2).Path = "eu//west" },
		"it has no superleaves":                         func(v view) { v.Group(2).Superleaves = nil },
		`superleaf 2 ("a.b"): the name is not allowed`:  func(v view) { v.Superleaf(2).Name = "a.b" },
		`superleaf "sl2" has the same ID`:               func(v view) { v.Superleaf(5).ID = 2 },
		`superleaf "sl1" has the same name`:             func(v view) { v.Superleaf(2).Name = "sl1" },
		"its MSP ID has 0 bytes":                        func(v view) { v.Superleaf(2).MSPID = "" },
		"its MSP ID has 254 bytes":                      func(v view) { v.Superleaf(2).MSPID = strings.Repeat("m", 254) },
		"cannot be encoded":                             func(v view) { v.Superleaf(2).MSPID = "\xff" },
		"it has 0 nodes":                                func(v view) { v.Superleaf(2).Nodes = nil },
		"it has 8 nodes":                                func(v view) { v.Superleaf(2).Nodes = slices.Repeat(v.Superleaf(2).Nodes, 8) },
		`node "bg1-sl1-n1" has the same ID`:             func(v view) { v.Node(6).ID = 1 },
		`node "bg1-sl1-n1" has the same name`:           func(v view) { v.Node(6).Name = "bg1-sl1-n1" },
		`node "bg1-sl1-n1" has the same address`:        func(v view) { v.Node(1).Address, v.Node(6).Address = "host:1", "HOST:01" },
		`node "bg1-sl1-n1" has the same key`:            func(v view) { v.Node(6).Certificate = v.Node(1).Certificate },
		`address "host" is not valid`:                   func(v view) { v.Node(6).Address = "host" },
		`address "host:0" is not valid`:                 func(v view) { v.Node(6).Address = "host:0" },
		`address "a b:1" is not valid`:                  func(v view) { v.Node(6).Address = "a b:1" },
		"not a PEM CERTIFICATE":                         func(v view) { v.Node(6).Certificate = []byte("text") },
		"above the limit of 16384":                      func(v view) { v.Node(6).Certificate = bytes.Repeat(v.Node(6).Certificate, 40) },
		"tuning pipeline-depth: 0 is out of range":      func(v view) { v.Tuning.PipelineDepth = 0 },
		"tuning report-timeout: 1ns is out of range":    func(v view) { v.Tuning.ReportTimeout = 1 },
		"tuning replication: 3 is above a majority":     func(v view) { v.Tuning.Replication = 3 },
		"tuning replication: -2 is below half of the 2": func(v view) { v.Tuning.Replication = -2 },
		"its certificate does not parse": func(v view) {
			v.Node(6).Certificate = []byte("-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n")
		},
	} {
		t.Run(wanted, func(t *testing.T) {
			given := base.copyFor(t).Topology
			change(given)
			_, err := topology.New(given.Groups, given.Tuning)
			wantError(t, err, wanted)
		})
	}
}

func TestEqualSeesEveryFieldAndSameMembersNoLabel(t *testing.T) {
	type view = *topology.Topology
	base := newChannel(t, "")
	for name, change := range map[string]func(view){
		"tuning":         func(v view) { v.Tuning.ExcludeAfter++ },
		"group ID":       func(v view) { v.Group(2).ID = 9 },
		"group name":     func(v view) { v.Group(2).Name = "other" },
		"path":           func(v view) { v.Group(2).Path = "eu" },
		"superleaf ID":   func(v view) { v.Superleaf(5).ID = 9 },
		"superleaf name": func(v view) { v.Superleaf(5).Name = "other" },
		"MSP":            func(v view) { v.Superleaf(5).MSPID = "other" },
		"node ID":        func(v view) { v.Node(6).ID = 9 },
		"node name":      func(v view) { v.Node(6).Name = "other" },
		"address":        func(v view) { v.Node(6).Address = "other:1" },
		"certificate":    func(v view) { v.Node(6).Certificate = base.Peer.Certificate },
		"node count":     func(v view) { v.Superleaf(1).Nodes = v.Superleaf(1).Nodes[:1] },
	} {
		given := base.copyFor(t).Topology
		change(given)
		changed, err := topology.New(given.Groups, given.Tuning)
		must(t, err)
		if changed.Equal(base.Topology) {
			t.Errorf("Equal misses a change of %s", name)
		}
		if want := name == "tuning" || name == "path" || strings.HasSuffix(name, " name"); changed.SameMembers(base.Topology) != want {
			t.Errorf("after a change of %s, SameMembers is %t", name, !want)
		}
	}
}
