package credentials

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"

	"github.com/hyperledger/fabric-lib-go/bccsp"
	"github.com/hyperledger/fabric-lib-go/bccsp/factory"
	"github.com/hyperledger/fabric-lib-go/bccsp/signer"

	"github.com/rcanopus/rcanopus/msp"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

// LoadSigner returns the node's MSP identity, with its key from where BCCSP says.
func LoadSigner(config *localconfig.Config) (*msp.Signer, error) {
	g := config.General
	if g.BCCSP.Default == "SW" && g.BCCSP.KeyStore == "" {
		identity, err := msp.LoadSigner(g.LocalMSPDir, g.LocalMSPID)
		if err != nil {
			return nil, config.Blame("General.LocalMSPDir", err)
		}
		return identity, nil
	}
	certificate, err := signingCertificate(filepath.Join(g.LocalMSPDir, "signcerts"))
	if err != nil {
		return nil, config.Blame("General.LocalMSPDir", err)
	}
	var provider bccsp.BCCSP
	key := "General.BCCSP.SW.FileKeyStore.KeyStore"
	if g.BCCSP.Default == "SW" {
		provider, err = openKeyStore(g.BCCSP.KeyStore)
	} else {
		key = "General.BCCSP.Default"
		provider, err = openToken(g.BCCSP.PKCS11)
	}
	var identity *msp.Signer
	if err == nil {
		identity, err = signerFrom(provider, g.LocalMSPID, certificate)
	}
	if err != nil {
		return nil, config.Blame(key, err)
	}
	return identity, nil
}

func signingCertificate(dir string) (*x509.Certificate, error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		var certificates []*x509.Certificate
		if certificates, err = ReadCertificates(filepath.Join(dir, entry.Name())); err == nil {
			return certificates[0], nil
		}
	}
	if err != nil {
		return nil, fmt.Errorf("no enrolment certificate: %w", err)
	}
	return nil, fmt.Errorf("%q is empty; put the node's enrolment certificate there", dir)
}

func openKeyStore(dir string) (bccsp.BCCSP, error) {
	// BCCSP would make a missing folder.
	if _, err := os.ReadDir(dir); err != nil {
		return nil, fmt.Errorf("%w; name the folder with the node's key, or leave this empty for the MSP folder's keystore", err)
	}
	options := factory.GetDefaultOpts()
	options.SW.FileKeystore = &factory.FileKeystoreOpts{KeyStorePath: dir}
	return factory.GetBCCSPFromOpts(options)
}

func signerFrom(provider bccsp.BCCSP, mspID string, certificate *x509.Certificate) (*msp.Signer, error) {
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
	return msp.NewSigner(mspID, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw}), key)
}
