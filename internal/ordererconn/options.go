// Package ordererconn connects an operator's command to one orderer, RCanopus
// or stock, as a member of an organisation.
package ordererconn

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/spf13/pflag"

	"github.com/rcanopus/rcanopus/internal/textfile"
	"github.com/rcanopus/rcanopus/msp"
)

const maxPEMBytes = 16 << 20

// Identity names the member who signs.
type Identity struct{ MSPID, MSPDir string }

// AddFlags adds --msp-id and --msp.
func (i *Identity) AddFlags(flags *pflag.FlagSet) {
	flags.StringVar(&i.MSPID, "msp-id", "", "the `ID` of your organisation's MSP (required)")
	flags.StringVar(&i.MSPDir, "msp", "", "your MSP `folder`, with signcerts and keystore (required)")
}

// Signer loads the member's certificate and key.
func (i Identity) Signer() (*msp.Signer, error) {
	if i.MSPID == "" || i.MSPDir == "" {
		return nil, errors.New("no identity is named; give your MSP's ID with --msp-id and your MSP folder with --msp")
	}
	return msp.LoadSigner(i.MSPDir, i.MSPID)
}

// Options says which orderer to reach, and as whom.
type Options struct {
	Identity
	Address string
	// TLSCA, TLSCert and TLSKey are PEM files. The pair is for mutual TLS.
	TLSCA, TLSCert, TLSKey string
	// TLSName replaces the host of Address when the certificate is checked.
	TLSName   string
	Plaintext bool
}

// AddFlags adds those of Identity, --orderer, --tls-* and --plaintext.
func (o *Options) AddFlags(flags *pflag.FlagSet) {
	o.Identity.AddFlags(flags)
	flags.StringVar(&o.Address, "orderer", "", "the orderer's `HOST:PORT` (required)")
	flags.StringVar(&o.TLSCA, "tls-ca", "", "PEM `file` with the CA of the orderer's TLS certificate (required)")
	flags.StringVar(&o.TLSCert, "tls-cert", "", "PEM `file` with your TLS certificate, for mutual TLS")
	flags.StringVar(&o.TLSKey, "tls-key", "", "PEM `file` with that certificate's key")
	flags.StringVar(&o.TLSName, "tls-name", "", "the `name` in the orderer's certificate, if it is not the host of --orderer")
	flags.BoolVar(&o.Plaintext, "plaintext", false, "connect without TLS, in place of --tls-ca")
}

// TLSConfig returns nil for Plaintext.
func (o Options) TLSConfig() (*tls.Config, error) {
	switch {
	case o.Plaintext && o.TLSCA+o.TLSCert+o.TLSKey+o.TLSName != "":
		return nil, errors.New("--plaintext contradicts the --tls flags; leave one or the other out")
	case o.Plaintext:
		return nil, nil
	case o.TLSCA == "":
		return nil, errors.New("the orderer's TLS CA is not named; give its PEM file with --tls-ca")
	}
	pair, err := o.TLSPair()
	if err != nil {
		return nil, err
	}
	authorities, err := textfile.Read(o.TLSCA, maxPEMBytes)
	if err != nil {
		return nil, fmt.Errorf("--tls-ca: %w", err)
	}
	config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: o.TLSName, MinVersion: tls.VersionTLS12}
	if !config.RootCAs.AppendCertsFromPEM(authorities) {
		return nil, fmt.Errorf("--tls-ca: %q holds no whole PEM certificate; give the orderer's tls/ca.crt", o.TLSCA)
	}
	if pair != nil {
		config.Certificates = []tls.Certificate{*pair}
	}
	return config, nil
}

// TLSPair returns the certificate for mutual TLS, or nil if none is named.
func (o Options) TLSPair() (*tls.Certificate, error) {
	switch {
	case (o.TLSCert == "") != (o.TLSKey == ""):
		return nil, errors.New("mutual TLS needs a certificate and its key; give both --tls-cert and --tls-key")
	case o.TLSCert == "":
		return nil, nil
	}
	certificate, certificateErr := textfile.Read(o.TLSCert, maxPEMBytes)
	key, keyErr := textfile.Read(o.TLSKey, maxPEMBytes)
	if err := errors.Join(certificateErr, keyErr); err != nil {
		return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
	}
	pair, err := tls.X509KeyPair(certificate, key)
	if err != nil {
		return nil, fmt.Errorf("%q and %q are no TLS pair (%w); give a certificate and its unencrypted key, as PEM", o.TLSCert, o.TLSKey, err)
	}
	return &pair, nil
}
