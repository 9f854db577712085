package chain

import "crypto"

// Member is a node that a channel's config lists as a consenter.
type Member struct {
	ID    uint32
	Name  string
	MSPID string
	// Address is that of its cluster listener.
	Address   string
	PublicKey crypto.PublicKey
	// Dead says that its group has certified it so. Only a Membership sets it.
	Dead bool
}
