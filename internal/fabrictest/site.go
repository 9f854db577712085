// Package fabrictest sets up one orderer on 127.0.0.1, ours or Fabric's, and
// speaks to it as clients do, rightly or wrongly.
package fabrictest

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

const (
	// patience only turns a hang into a failure that says what was awaited.
	patience     = time.Minute
	pollInterval = 10 * time.Millisecond
)

// settings asks for mutual TLS on the gRPC and admin ports, and for none on the operations port.
const settings = `General:
  ListenAddress: 127.0.0.1
  ListenPort: %[1]d
  TLS:
    Enabled: true
    Certificate: %[4]s/server.crt
    PrivateKey: %[4]s/server.key
    ClientAuthRequired: true
  LocalMSPDir: %[5]s
  LocalMSPID: %[6]s
FileLedger:
  Location: %[7]s/data
Admin:
  ListenAddress: %[2]s
  TLS:
    Enabled: true
    Certificate: %[4]s/server.crt
    PrivateKey: %[4]s/server.key
    ClientAuthRequired: true
    ClientRootCAs: [%[4]s/ca.crt]
ChannelParticipation:
  MaxRequestBodySize: 1 MB
Operations:
  ListenAddress: %[3]s
Metrics:
  Provider: disabled
Consensus:
  WALDir: %[7]s/wal
  SnapDir: %[7]s/snapshots
`

// Site is the folder, ports and crypto material of a network of one orderer.
type Site struct {
	*netgen.Network
	// Dir holds orderer.yaml, and ConfigPath is that file.
	Dir, ConfigPath string
	// Address is gRPC's. Spare is for any further listener.
	Address, AdminAddress, OperationsAddress, Spare string
}

// NewSite fills in the shape and address of spec, and writes what the orderer needs.
func NewSite(tb testing.TB, spec netgen.Spec) *Site {
	tb.Helper()
	ports, err := devnet.ReservePorts(4)
	Must(tb, err)
	tb.Cleanup(ports.Release)
	s := &Site{Dir: tb.TempDir(), Address: ports.Address(0), AdminAddress: ports.Address(1), OperationsAddress: ports.Address(2), Spare: ports.Address(3)}
	spec.Shape, spec.Address = [][]int{{1}}, ports.Address
	s.Network, err = netgen.Generate(spec)
	Must(tb, err)
	Must(tb, s.WriteCrypto(s.Dir))
	node := s.Nodes[0]
	s.ConfigPath = s.Write(tb, "orderer.yaml", fmt.Appendf(nil, settings,
		ports.Base, s.AdminAddress, s.OperationsAddress, s.Path(node.TLSDir()), s.Path(node.MSPDir()), node.Org.MSPID, s.Dir))
	return s
}

// Path returns the path of something under Dir.
func (s *Site) Path(parts ...string) string { return filepath.Join(s.Dir, filepath.Join(parts...)) }

// Write makes a file under Dir, and returns its path.
func (s *Site) Write(tb testing.TB, name string, content []byte) string {
	tb.Helper()
	Must(tb, os.WriteFile(s.Path(name), content, 0o600))
	return s.Path(name)
}

// Environment is that of the test, with the site's settings in place of any others, and then more.
func (s *Site) Environment(more ...string) []string {
	inherited := slices.DeleteFunc(os.Environ(), func(pair string) bool {
		return strings.HasPrefix(pair, "ORDERER_") || strings.HasPrefix(pair, "FABRIC_")
	})
	return slices.Concat(inherited, []string{"FABRIC_CFG_PATH=" + s.Dir}, more)
}

// TLS trusts the site's CAs. It shows the certificate of user, if there is one, whichever CAs the server names.
func (s *Site) TLS(user *netgen.Identity) *tls.Config {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM(s.TLSCAs())
	if user != nil {
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &user.TLS, nil }
	}
	return config
}

// Must ends the test at an error.
func Must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Await polls until check returns nil.
func Await(tb testing.TB, check func() error) {
	tb.Helper()
	for end := time.Now().Add(patience); ; <-time.After(pollInterval) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(end) {
			tb.Fatalf("the test ran out of patience: %v", err)
		}
	}
}
