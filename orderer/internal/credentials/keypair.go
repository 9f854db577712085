package credentials

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rcanopus/rcanopus/internal/pki"
)

// KeyPair is a TLS certificate and its key, as their files last held them.
type KeyPair struct {
	certificatePath, keyPath string

	mutex   sync.Mutex
	current *tls.Certificate
	// loaded is the text that current was made from.
	loaded    []byte
	lastFault string
}

// KeyError is a fault of a pair's key file, not of its certificate.
type KeyError struct{ error }

// LoadKeyPair reads a pair.
func LoadKeyPair(certificatePath, keyPath string) (*KeyPair, error) {
	p := &KeyPair{certificatePath: certificatePath, keyPath: keyPath}
	if err := p.load(); err != nil {
		return nil, err
	}
	return p, nil
}

// Current returns the pair, read again if the files have changed. While they
// make no pair, as in the middle of a renewal, it returns the last good one.
func (p *KeyPair) Current() *tls.Certificate {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	before := p.current
	switch err := p.load(); {
	case err == nil:
		p.lastFault = ""
	case err.Error() != p.lastFault:
		p.lastFault = err.Error()
		logger.Warnf("Keeping the TLS certificate in use: %v", err)
	}
	if p.current != before {
		logger.Infof("Loaded a new TLS certificate from %q, valid until %s", p.certificatePath, p.current.Leaf.NotAfter.Format(time.RFC3339))
	}
	return p.current
}

func (p *KeyPair) load() error {
	certificateText, err := readText(p.certificatePath)
	if err != nil {
		return err
	}
	keyText, err := readText(p.keyPath)
	if err != nil {
		return KeyError{err}
	}
	both := slices.Concat(certificateText, keyText)
	if p.current != nil && bytes.Equal(both, p.loaded) {
		return nil
	}
	certificates, err := pki.ParseAll(certificateText)
	if err != nil {
		return fmt.Errorf("%q: %w", p.certificatePath, err)
	}
	pair, err := tls.X509KeyPair(certificateText, keyText)
	if err != nil {
		return KeyError{fmt.Errorf("%q is not the key of %q (%w); give that key, as unencrypted PEM", p.keyPath, p.certificatePath, err)}
	}
	pair.Leaf = certificates[0]
	p.current, p.loaded = &pair, both
	return nil
}
