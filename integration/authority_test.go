package integration

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/internal/netgen"
)

// authority does the work of one organisation's CAs, on its folder in cryptogen's layout.
type authority struct {
	tb         testing.TB
	mspID, dir string
	// first is the CAs that the network began with, and second their successors.
	first, second *netgen.Org
}

// newAuthority finds the organisation of a user's MSP folder.
func newAuthority(tb testing.TB, mspID, userMSP string) *authority {
	a := &authority{tb: tb, mspID: mspID, dir: filepath.Join(userMSP, "../../..")}
	load := func(folder string) *netgen.CA {
		file := a.sole(a.dir, folder, "*.pem")
		return &netgen.CA{Certificate: a.certificate(file), PEM: a.read(file), Key: a.key(a.sole(a.dir, folder, "*_sk"))}
	}
	a.first = &netgen.Org{CA: load("ca"), TLSCA: load("tlsca")}
	var err error
	a.second, err = netgen.NewOrg(mspID, "second."+filepath.Base(a.dir), time.Now())
	must(tb, err)
	return a
}

func (a *authority) glob(parts ...string) []string {
	paths, err := filepath.Glob(filepath.Join(parts...))
	must(a.tb, err)
	return paths
}

func (a *authority) sole(parts ...string) string {
	a.tb.Helper()
	paths := a.glob(parts...)
	if len(paths) != 1 {
		a.tb.Fatalf("%q matches %q", parts, paths)
	}
	return paths[0]
}

func (a *authority) read(path string) []byte {
	text, err := os.ReadFile(path)
	must(a.tb, err)
	return text
}

func (a *authority) certificate(path string) *x509.Certificate {
	block, _ := pem.Decode(a.read(path))
	certificate, err := x509.ParseCertificate(block.Bytes)
	must(a.tb, err)
	return certificate
}

func (a *authority) key(path string) *ecdsa.PrivateKey {
	block, _ := pem.Decode(a.read(path))
	key, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	must(a.tb, err)
	return key.(*ecdsa.PrivateKey)
}

func (a *authority) write(path, label string, der []byte) {
	must(a.tb, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}), 0o600))
}

// members lists the folders of the nodes, peers and users.
func (a *authority) members() (dirs []string) {
	for _, msp := range a.glob(a.dir, "*/*/msp") {
		dirs = append(dirs, filepath.Dir(msp))
	}
	return dirs
}

func (a *authority) enrolmentFile(member string) string { return a.sole(member, "msp/signcerts/*") }

// reissue replaces a certificate, and first its key if that file is named. The pair is broken in between.
func (a *authority) reissue(ca *netgen.CA, certificateFile, keyFile string) {
	template := a.certificate(certificateFile)
	public := template.PublicKey
	if keyFile != "" {
		key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		must(a.tb, err)
		der, err := x509.MarshalPKCS8PrivateKey(key)
		must(a.tb, err)
		a.write(keyFile, "PRIVATE KEY", der)
		public = key.Public()
	}
	template.SerialNumber, template.NotBefore, template.NotAfter = nil, time.Time{}, time.Time{} // Issue fills them in.
	issued, err := ca.Issue(template, public)
	must(a.tb, err)
	a.write(certificateFile, "CERTIFICATE", issued.Raw)
}

// renewTLS gives every member a new TLS key and certificate.
func (a *authority) renewTLS(by *netgen.Org) {
	for _, member := range a.members() {
		key := a.sole(member, "tls/*.key")
		a.reissue(by.TLSCA, strings.TrimSuffix(key, "key")+"crt", key)
	}
}

// renewEnrolments gives every member a new certificate for the key that it has.
func (a *authority) renewEnrolments(by *netgen.Org) {
	for _, member := range a.members() {
		a.reissue(by.CA, a.enrolmentFile(member), "")
	}
}

// enrolAfresh gives a member a new key, and a certificate from the second CA.
func (a *authority) enrolAfresh(member string) {
	a.reissue(a.second.CA, a.enrolmentFile(member), a.sole(member, "msp/keystore/*"))
}

// unitIssuer is a line of config.yaml that lets only one CA give a role.
var unitIssuer = regexp.MustCompile(`(?m)^ *Certificate: .*\n`)

// trust leaves just these CAs in the MSP folders of the organisation and of its members.
func (a *authority) trust(orgs ...*netgen.Org) {
	for _, holder := range append(a.members(), a.dir) {
		for _, file := range a.glob(holder, "msp/*cacerts/*") {
			must(a.tb, os.Remove(file))
		}
		for _, org := range orgs {
			for folder, ca := range map[string]*x509.Certificate{"cacerts": org.CA.Certificate, "tlscacerts": org.TLSCA.Certificate} {
				a.write(filepath.Join(holder, "msp", folder, ca.Subject.CommonName+".pem"), "CERTIFICATE", ca.Raw)
			}
		}
		units := filepath.Join(holder, "msp/config.yaml")
		must(a.tb, os.WriteFile(units, unitIssuer.ReplaceAll(a.read(units), nil), 0o644))
	}
}
