package credentials

import (
	"bytes"
	"os"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-lib-go/common/flogging"

	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/msp"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

func TestEnrolmentFollowsRenewalsOfItsKey(t *testing.T) {
	var log bytes.Buffer
	defer flogging.SetWriter(flogging.SetWriter(&log))
	ca := msptest.NewCA("root")
	old := ca.Issue("old", msptest.Expired)
	renewed := ca.Issue("renewed", func(d *msptest.Draft) { d.Key = old.Key })
	config := signerConfig(t, old, localconfig.BCCSP{Default: "SW"})
	dir := config.General.LocalMSPDir
	write(t, dir+"/keystore/priv_sk", keyPEM(t, old))
	signer, err := LoadSigner(config)
	msptest.WantError(t, err, "")
	for _, step := range []struct {
		file    string
		content []byte
		want    *msptest.Certificate
		says    string
	}{
		{"cert.pem", renewed.PEM()[:100], old, "cut short"},
		{"cert.pem", ca.Issue("rekeyed").PEM(), old, "is for another key"},
		{"cert.pem", old.PEM(), old, ""},
		{"new.pem", renewed.PEM(), old, "remove the old one"},
		{"cert.pem", nil, renewed, "Loaded a renewed enrolment certificate"},
	} {
		log.Reset()
		if path := write(t, dir+"/signcerts/"+step.file, step.content); step.content == nil {
			msptest.WantError(t, os.Remove(path), "")
		}
		if !signer.Certificate().Equal(step.want.X509) || !bytes.Equal(signer.Serialize(), step.want.As("Org1MSP").Serialize()) {
			t.Fatalf("the signer has the %s certificate; want the %s one", signer.Certificate().Subject, step.want.X509.Subject)
		}
		if strings.Count(log.String(), step.says) != 1 {
			t.Fatalf("want %q once in the log; got %q", step.says, &log)
		}
		signature, err := signer.Sign(nil)
		msptest.WantError(t, err, "")
		msptest.WantError(t, msp.Verify(old.Key.Public(), nil, signature), "")
	}
}
