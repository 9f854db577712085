package transport

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
)

// Each end of a stream adds an introduction to its headers:
//
//	version (1) | its own key's hash (32) | the hash of the key that it takes the other end to have (32) | its genesis block's hash
//
// It needs no signature, since the proof beside it shows who holds the TLS session.
// The first release sends none, and ignores one.
const (
	introductionVersion = 1
	introductionHeader  = "rcanopus-introduction-bin"

	introductionFixedBytes = 1 + 2*sha256.Size
)

type introduction struct {
	from, to KeyHash
	genesis  []byte
}

func (i introduction) encode() []byte {
	return slices.Concat([]byte{introductionVersion}, i.from[:], i.to[:], i.genesis)
}

// decodeIntroduction returns nil if the header has no values.
func decodeIntroduction(values []string) (*introduction, error) {
	raw := soleValue(values)
	switch {
	case len(values) == 0:
		return nil, nil
	case len(raw) > 0 && raw[0] != introductionVersion:
		return nil, fmt.Errorf("one end introduces itself in version %d and the other in %d; upgrade the older one", raw[0], introductionVersion)
	case len(raw) < introductionFixedBytes || len(raw) > introductionFixedBytes+sha256.Size:
		return nil, errors.New("the introduction is malformed; only RCanopus orderers use this service")
	}
	return &introduction{from: KeyHash(raw[1:]), to: KeyHash(raw[1+sha256.Size:]), genesis: raw[introductionFixedBytes:]}, nil
}

// shownGenesis is nil if the other end showed none.
func (i *introduction) shownGenesis() []byte {
	if i == nil {
		return nil
	}
	return i.genesis
}
