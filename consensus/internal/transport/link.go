// Package transport carries one channel's messages between its nodes.
//
// Delivery is best effort: a message may be lost, but never altered or credited
// to another sender. The layers above resend what matters.
package transport

import (
	"crypto"
	"crypto/sha256"
	"crypto/x509"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Class separates small messages from large ones, so that votes never wait behind payloads.
type Class uint8

// The classes of traffic.
const (
	Control Class = iota
	Bulk
)

// Peer is a node that may talk on a channel. It is known by its key: a node that has missed a
// change of members may give itself, or this node, another ID.
type Peer struct {
	ID      topology.NodeID
	Name    string
	Address string
	// PublicKey is the key of its MSP identity, which it must prove to hold.
	PublicKey crypto.PublicKey
	// TLSRoots and TLSIntermediates are its organisation's TLS CAs.
	TLSRoots, TLSIntermediates []*x509.Certificate
	// Genesis is the hash of this node's genesis block. No message passes to or from a peer that shows another.
	Genesis []byte
	// MustShowGenesis also refuses a peer that shows none, as one of the first release does.
	MustShowGenesis bool
}

// KeyHash names a public key.
type KeyHash [sha256.Size]byte

// KeyHash returns the hash of the peer's key.
func (p *Peer) KeyHash() KeyHash {
	encoded, _ := x509.MarshalPKIXPublicKey(p.PublicKey) // A key that cannot be encoded verifies no proof either.
	return sha256.Sum256(encoded)
}

// Handler takes a message and owns its bytes. It is called from one goroutine
// per sender and class, so blocking it slows only that sender's class.
type Handler func(from topology.NodeID, message []byte)

// Network attaches channels to the wire.
type Network interface {
	// Attach starts delivering a channel's messages. Peers includes self.
	Attach(channelID string, self topology.NodeID, peers []Peer, handle Handler) Link
}

// Link is one channel's end of the network.
type Link interface {
	// Send queues the concatenation of parts, which must not change afterwards.
	// It never blocks, and returns false if the message was dropped at once.
	Send(to topology.NodeID, class Class, parts ...[]byte) bool
	// OtherGenesis returns the hash of the genesis block that a peer last showed, or nil
	// if that was the right one, or long ago. It never blocks.
	OtherGenesis(of topology.NodeID) []byte
	// Close stops delivery and waits for running handlers.
	Close()
}
