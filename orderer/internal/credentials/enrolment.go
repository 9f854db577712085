package credentials

import (
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/rcanopus/rcanopus/internal/pki"
	"github.com/rcanopus/rcanopus/msp"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

// Enrolment is the node's MSP identity. Its key stays for the life of the
// process, and its certificate follows the MSP folder.
type Enrolment struct {
	dir   string
	first *msp.Signer

	mutex     sync.Mutex
	current   *msp.Signer
	lastFault string
}

// LoadSigner reads the node's MSP identity.
func LoadSigner(config *localconfig.Config) (*Enrolment, error) {
	signer, err := loadSigner(config)
	if err != nil {
		return nil, err
	}
	return &Enrolment{dir: config.General.LocalMSPDir, first: signer, current: signer}, nil
}

// Sign signs a message. It reads no file.
func (e *Enrolment) Sign(message []byte) ([]byte, error) { return e.first.Sign(message) }

// Serialize returns the marshalled SerializedIdentity, with the current certificate.
func (e *Enrolment) Serialize() []byte { return e.reload().Serialize() }

// Certificate returns the current certificate.
func (e *Enrolment) Certificate() *x509.Certificate { return e.reload().Certificate() }

// reload keeps the last good certificate while the folder has none for the key.
func (e *Enrolment) reload() *msp.Signer {
	e.mutex.Lock()
	defer e.mutex.Unlock()
	switch err := e.load(); {
	case err == nil:
		e.lastFault = ""
	case err.Error() != e.lastFault:
		e.lastFault = err.Error()
		logger.Warnf("Keeping the enrolment certificate in use: %v", err)
	}
	return e.current
}

func (e *Enrolment) load() error {
	certificates, err := enrolmentCertificates(e.dir)
	if err != nil {
		return err
	}
	// Only the first counts, as at the next start.
	if found := certificates[0]; !found.Equal(e.current.Certificate()) {
		renewed, err := e.first.Renewed(pki.Encode(found))
		if err != nil {
			return fmt.Errorf("the one in %q is for another key; list it in the channels' configs, then restart", e.dir)
		}
		e.current = renewed
		logger.Infof("Loaded a renewed enrolment certificate from %q, valid until %s", e.dir, found.NotAfter.Format(time.RFC3339))
	}
	if slices.ContainsFunc(certificates, func(other *x509.Certificate) bool {
		return !other.IsCA && other.NotAfter.After(certificates[0].NotAfter)
	}) {
		return fmt.Errorf("%q has one that lasts longer, but only the first by file name counts; remove the old one", e.dir)
	}
	return nil
}

// enrolmentCertificates returns those in an MSP folder's signcerts, by file name. There is at least one.
func enrolmentCertificates(mspDir string) (all []*x509.Certificate, err error) {
	dir := filepath.Join(mspDir, "signcerts")
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		var certificates []*x509.Certificate
		certificates, err = ReadCertificates(filepath.Join(dir, entry.Name()))
		all = append(all, certificates...)
	}
	switch {
	case len(all) > 0:
		return all, nil
	case err != nil:
		return nil, fmt.Errorf("no enrolment certificate: %w", err)
	}
	return nil, fmt.Errorf("%q is empty; put the node's enrolment certificate there", dir)
}
