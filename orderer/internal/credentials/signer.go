package credentials

import (
	"crypto/x509"
	"fmt"

	"github.com/hyperledger/fabric-lib-go/bccsp"
	"github.com/hyperledger/fabric-lib-go/bccsp/signer"

	"github.com/rcanopus/rcanopus/internal/pki"
	"github.com/rcanopus/rcanopus/msp"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

// loadSigner takes the key from where BCCSP says.
func loadSigner(config *localconfig.Config) (*msp.Signer, error) {
	g := config.General
	if g.BCCSP.Default == "SW" && g.BCCSP.KeyStore == "" {
		identity, err := msp.LoadSigner(g.LocalMSPDir, g.LocalMSPID)
		if err != nil {
			return nil, config.Blame("General.LocalMSPDir", err)
		}
		return identity, nil
	}
	certificates, err := enrolmentCertificates(g.LocalMSPDir)
	if err != nil {
		return nil, config.Blame("General.LocalMSPDir", err)
	}
	var identity *msp.Signer
	key := "General.BCCSP.SW.FileKeyStore.KeyStore"
	if g.BCCSP.Default == "SW" {
		identity, err = msp.LoadSignerWithKeys(g.LocalMSPDir, g.BCCSP.KeyStore, g.LocalMSPID)
	} else {
		key = "General.BCCSP.Default"
		identity, err = signerInToken(g.BCCSP.PKCS11, g.LocalMSPID, certificates[0])
	}
	if err != nil {
		return nil, config.Blame(key, err)
	}
	return identity, nil
}

func signerInToken(token localconfig.PKCS11, mspID string, certificate *x509.Certificate) (*msp.Signer, error) {
	provider, err := openToken(token)
	if err != nil {
		return nil, err
	}
	public, err := provider.KeyImport(certificate, &bccsp.X509PublicKeyImportOpts{Temporary: true})
	if err != nil {
		return nil, err
	}
	private, err := provider.GetKey(public.SKI())
	if err != nil || !private.Private() {
		return nil, fmt.Errorf("it has no private key for %q (SKI %x); put the key of that certificate there", certificate.Subject, public.SKI())
	}
	key, err := signer.New(provider, private)
	if err != nil {
		return nil, err
	}
	return msp.NewSigner(mspID, pki.Encode(certificate), key)
}
