package configtx

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"
)

func TestApplicationOrganisationGetsANewCA(t *testing.T) {
	s := newSite(t)
	config, err := s.genesis(t, sample(t))
	must(t, err)
	for i, step := range []struct {
		plan        string
		ordererOrgs int
	}{
		{"Organizations: [{ID: Org1MSP, MSPDir: org1}]", 1},
		{`Organizations: [{ID: Org1MSP, MSPDir: org1, OrdererEndpoints: "o:1"}]`, 2},
		// It now stands in both groups, which must agree.
		{"Organizations: [{ID: Org1MSP, MSPDir: org1}]", 2},
	} {
		ca := s.OrdererOrgs[i].TLSCA
		s.write(t, "org1/tlscacerts/new.pem", string(ca.PEM))
		config, err = s.step(config, step.plan, Change{})
		must(t, err)
		roots := MSPs(config.Proto())["Org1MSP"].TlsRootCerts
		if len(config.OrdererOrgs()) != step.ordererOrgs || !slices.Equal(roots[0], ca.PEM) {
			t.Fatalf("step %d gives %d orderer organisations, or leaves out the CA", i, len(config.OrdererOrgs()))
		}
	}
}

func TestIdemixOrganisationBringsOnlyItsPublicKeys(t *testing.T) {
	s := newSite(t)
	for _, name := range []string{"msp/IssuerPublicKey", "msp/RevocationPublicKey", "user/SignerConfig"} {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(s.dir, "org1", name)), 0o755))
		s.write(t, "org1/"+name, name)
	}
	profile, err := ReadProfile(s.write(t, "configtx.yaml", sample(t, "MSPType: bccsp", "MSPType: idemix")), "")
	must(t, err)
	var wrapper mspproto.MSPConfig
	var got mspproto.IdemixMSPConfig
	must(t, proto.Unmarshal(profile.Config.ChannelGroup.Groups["Application"].Groups["Org1"].Values[mspKey].Value, &wrapper))
	must(t, proto.Unmarshal(wrapper.Config, &got))
	want := &mspproto.IdemixMSPConfig{Name: "Org1MSP", Ipk: []byte("msp/IssuerPublicKey"), RevocationPk: []byte("msp/RevocationPublicKey")}
	if wrapper.Type != 1 || !proto.Equal(&got, want) {
		t.Errorf("the MSP has type %d and holds %v", wrapper.Type, &got)
	}
}
