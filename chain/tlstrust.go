package chain

import (
	"crypto/x509"
	"errors"
	"slices"
	"time"
)

// TLSTrust is what an operator lets pass beside current certificates from a
// channel's TLS CAs. It brings a node back that those would shut out.
type TLSTrust struct {
	// Roots count as TLS CAs of every orderer organisation.
	Roots []*x509.Certificate
	// TimeShift accepts a certificate that was valid so long ago.
	TimeShift time.Duration
}

// Verify checks the certificates that another orderer showed, its own first,
// against its organisation's TLS CAs. It ignores host names.
func (t TLSTrust) Verify(shown, roots, intermediates []*x509.Certificate, usage x509.ExtKeyUsage) error {
	if len(shown) == 0 {
		return errors.New("there is none")
	}
	options := x509.VerifyOptions{
		Roots: poolOf(roots, t.Roots), Intermediates: poolOf(intermediates, shown[1:]), KeyUsages: []x509.ExtKeyUsage{usage},
	}
	_, err := shown[0].Verify(options)
	if err != nil && t.TimeShift > 0 {
		options.CurrentTime = time.Now().Add(-t.TimeShift)
		if _, earlier := shown[0].Verify(options); earlier == nil {
			return nil
		}
	}
	return err
}

// poolOf is never nil, which would mean the system's CAs.
func poolOf(some, more []*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, certificate := range slices.Concat(some, more) {
		pool.AddCert(certificate)
	}
	return pool
}
