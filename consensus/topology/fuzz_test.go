package topology

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"
)

// fixedTopology has the same certificates in every process, so that a saved input stays meaningful.
func fixedTopology(f *testing.F) *Topology {
	groups := []*Group{{ID: 1, Name: "one", Path: "eu/west"}, {ID: 2, Name: "two"}}
	for id := range byte(5) {
		key := ed25519.NewKeyFromSeed(slices.Repeat([]byte{id}, ed25519.SeedSize))
		template := &x509.Certificate{SerialNumber: big.NewInt(1)}
		der, err := x509.CreateCertificate(nil, template, template, key.Public(), key)
		if err != nil {
			f.Fatal(err)
		}
		name, group := fmt.Sprint("m", id), groups[id/4]
		group.Superleaves = append(group.Superleaves, &Superleaf{ID: SuperleafID(id + 1), Name: name, MSPID: "Org_" + name, Nodes: []*Node{{
			ID: NodeID(id + 1), Name: name, Address: name + ".example:7050", Certificate: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}),
		}}})
	}
	made, err := New(groups, DefaultTuning())
	if err != nil {
		f.Fatal(err)
	}
	return made
}

// Whatever decodes must be written as lines that decode to the same.
func FuzzLines(f *testing.F) {
	fixed := fixedTopology(f)
	policy, err := newSignerPolicy(fixed.blockPolicy())
	if err != nil {
		f.Fatal(err)
	}
	decode := func(lines []string) (*Topology, error) {
		d := newDecoder(lines)
		if err := d.checkForm(); err != nil {
			return nil, err
		}
		return d.decode(policy.certificates)
	}
	if got, err := decode(fixed.lines()); err != nil || !got.Equal(fixed) {
		f.Fatalf("the seed does not decode: %v", err)
	}
	f.Add(strings.Join(fixed.lines(), "\n"))
	f.Add(versionLine + "\ntuning.replication.2:0\nnode.1:1")
	f.Fuzz(func(t *testing.T, text string) {
		first, err := decode(strings.Split(text, "\n"))
		if err != nil {
			if !strings.Contains(err.Error(), "KafkaBrokers") || strings.ContainsAny(err.Error(), "\n\r\x1b") {
				t.Fatalf("the error names no place, or lets raw input into a log: %q", err)
			}
			return
		}
		if second, err := decode(first.lines()); err != nil || !second.Equal(first) {
			t.Fatalf("%q does not decode to what wrote it: %v", first.lines(), err)
		}
	})
}

func FuzzEscape(f *testing.F) {
	for _, seed := range []string{"Org1MSP", "a--b", "-a.", "::1", "a-_", "--2D", "Bücher", "a.-.b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		escaped := escape(text)
		if back, err := unescape(escaped); err != nil || back != text {
			t.Fatalf("%q became %q and then %q (%v)", text, escaped, back, err)
		}
		if text != "" && !brokerPattern.MatchString("msp."+escaped+":0") {
			t.Fatalf("%q became %q, which a peer would refuse", text, escaped)
		}
	})
}

// Whatever passes for the topology's policy must accept just the signers that R11 does.
func FuzzPolicy(f *testing.F) {
	fixed := fixedTopology(f)
	seed, err := proto.Marshal(fixed.blockPolicy())
	if err != nil {
		f.Fatal(err)
	}
	wanted, err := newSignerPolicy(fixed.blockPolicy())
	if err != nil {
		f.Fatal(err)
	}
	f.Add(seed)
	f.Add(seed[:len(seed)/2])
	f.Fuzz(func(t *testing.T, raw []byte) {
		given, err := readBlockPolicy(&common.ConfigGroup{Policies: map[string]*common.ConfigPolicy{
			blockValidationKey: {Policy: &common.Policy{Type: int32(common.Policy_SIGNATURE), Value: raw}},
		}})
		if err != nil || fixed.checkPolicy(given) != nil {
			return
		}
		for set := range 1 << len(wanted.signers) {
			signed := map[string]bool{}
			for i, signer := range wanted.signers {
				signed[signer] = set>>i&1 == 1
			}
			if satisfied(given, given.rule, signed) != satisfied(wanted, wanted.rule, signed) {
				t.Fatalf("the policy %v differs from R11's for signers %05b", given.rule, set)
			}
		}
	})
}

func satisfied(policy *signerPolicy, rule *common.SignaturePolicy, signed map[string]bool) bool {
	if rule.GetNOutOf() == nil {
		return signed[policy.signers[rule.GetSignedBy()]]
	}
	missing := rule.GetNOutOf().GetN()
	for _, child := range rule.GetNOutOf().GetRules() {
		if satisfied(policy, child, signed) {
			missing--
		}
	}
	return missing <= 0
}
