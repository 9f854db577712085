package follower

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/tlsca"
)

// checkDroppedCAs refuses a config that drops a TLS CA on which the certificate of one of its members depends.
func (d Dialer) checkDroppedCAs(ctx context.Context, current, next *channelconfig.Config) error {
	members, _ := d.Members(next) // The consenter says what is wrong with a config that has none.
	members = slices.DeleteFunc(members, func(member chain.Member) bool { return !tlsca.Dropped(current, next, member.MSPID) })
	// General.Cluster.RootCAs is left out, as the other nodes and the peers may not have it.
	trust := chain.TLSTrust{TimeShift: d.Trust.TimeShift}
	depends := func(mspID string, shown []*x509.Certificate) bool {
		passes := func(org *channelconfig.OrdererOrg) bool {
			return trust.Verify(shown, org.TLSRoots, org.TLSIntermediates, x509.ExtKeyUsageAny) == nil
		}
		return passes(current.OrdererOrg(mspID)) && !passes(next.OrdererOrg(mspID))
	}
	shutOut := make([]string, len(members))
	var tasks errgroup.Group
	tasks.SetLimit(maxProbes)
	for i, member := range members {
		tasks.Go(func() error {
			own := KeyHash(member.PublicKey) == d.KeyHash()
			if own && depends(member.MSPID, d.ownCertificates()) || depends(member.MSPID, d.certificatesAt(ctx, member.Address)) {
				shutOut[i] = member.Name
			}
			return nil
		})
	}
	_ = tasks.Wait() // They return no error.
	if shutOut = slices.DeleteFunc(shutOut, func(name string) bool { return name == "" }); len(shutOut) == 0 {
		return nil
	}
	return fmt.Errorf("the update drops a TLS CA that the certificates of %d of the nodes depend on, among them %q; "+
		"add the new CA beside the old one, renew the nodes' TLS certificates from it, and only then drop the old one",
		len(shutOut), shutOut[:min(len(shutOut), maxExplained)])
}

// ownCertificates returns what this node shows when it dials.
func (d Dialer) ownCertificates() []*x509.Certificate {
	shown, _ := x509.ParseCertificates(slices.Concat(d.Certificate().Certificate...)) // A pair that was loaded parses.
	return shown
}

// certificatesAt returns what a listener shows, or nothing if it does not answer.
func (d Dialer) certificatesAt(ctx context.Context, address string) []*x509.Certificate {
	ctx, cancel := context.WithTimeout(ctx, d.Timeout)
	defer cancel()
	dialer := tls.Dialer{Config: &tls.Config{
		MinVersion: tls.VersionTLS12, NextProtos: []string{"h2"},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return d.Certificate(), nil },
		InsecureSkipVerify:   true, // Nothing is sent, and the caller judges the certificates.
	}}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil
	}
	defer conn.Close()
	return conn.(*tls.Conn).ConnectionState().PeerCertificates
}
