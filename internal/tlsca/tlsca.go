// Package tlsca compares the TLS CAs of two channel configs.
package tlsca

import (
	"crypto/x509"
	"slices"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

// Dropped tells whether an orderer organisation that both configs have loses a TLS root or intermediate in the next.
func Dropped(current, next *channelconfig.Config, mspID string) bool {
	before, after := current.OrdererOrg(mspID), next.OrdererOrg(mspID)
	return before != nil && after != nil && (lacksAny(after.TLSRoots, before.TLSRoots) || lacksAny(after.TLSIntermediates, before.TLSIntermediates))
}

func lacksAny(kept, wanted []*x509.Certificate) bool {
	return slices.ContainsFunc(wanted, func(ca *x509.Certificate) bool { return !slices.ContainsFunc(kept, ca.Equal) })
}
