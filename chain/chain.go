// Package chain holds the interfaces between the Fabric front end and a
// consenter, and the block and envelope formats that both speak of.
package chain

import (
	"context"
	"crypto/tls"
	"errors"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/grpc"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

var (
	// ErrUnavailable means that the node cannot order now; another one may.
	ErrUnavailable = errors.New("this orderer cannot order now")
	// ErrStaleConfig means that another config transaction was committed first.
	ErrStaleConfig = errors.New("the channel config changed first")
	// ErrDropped means that the config in force at its turn did not allow the transaction.
	ErrDropped = errors.New("the transaction was dropped at commit, because the channel config had changed")
	// ErrEquivocation means that the ledger holds another payload with the same creator and nonce.
	ErrEquivocation = errors.New("the ledger holds another transaction with this creator and nonce; make a new one with a fresh nonce")
	// ErrNotConsenter means that the channel's config does not list this node.
	ErrNotConsenter = errors.New("this orderer is no consenter of the channel; send to one that is")
)

// ClusterProtocol is the name by which a TLS client asks for Host.Cluster (ALPN). What follows is HTTP/2.
const ClusterProtocol = "fabric-consenter/1"

// Host is what the orderer process lends to its consenter.
type Host struct {
	Signer  Signer
	Metrics metrics.Provider
	// Cluster serves the orderers that dial with ClusterProtocol. It asks for a
	// client certificate; checking it is up to the consenter.
	Cluster grpc.ServiceRegistrar
	// ClientCertificate returns the current TLS certificate for dialling other orderers.
	ClientCertificate func() *tls.Certificate
	DialTimeout       time.Duration
	// Trust widens which TLS certificates of other orderers are accepted.
	Trust TLSTrust
	// Dir is the consenter's own folder.
	Dir string
	// CheckUpdate, if set, probes the nodes and judges an update as the front end does before
	// Chain.Configure. With it a consenter can judge an update that another node has taken.
	CheckUpdate func(ctx context.Context, ledger Ledger, current, next *channelconfig.Config) error
}

// Signer is the node's MSP identity.
type Signer interface {
	// Serialize returns a marshalled msp.SerializedIdentity.
	Serialize() []byte
	Sign(message []byte) ([]byte, error)
}

// Consenter orders the channels of one process.
type Consenter interface {
	// CheckConfig tells whether the consenter can run a channel with config.
	CheckConfig(config *channelconfig.Config) error
	// CheckUpdate is CheckConfig for a config that is to follow current. Last, it refuses
	// a change of members or TLS CAs after which those that are ready could not commit. It
	// asks about members of either config, from the calling goroutine.
	CheckUpdate(current, next *channelconfig.Config, ready func(Member) bool) error
	// IsMember tells whether config lists this node as a consenter.
	IsMember(config *channelconfig.Config) bool
	// Members lists the consenters of a config.
	Members(config *channelconfig.Config) ([]Member, error)
	// HandleChain prepares a channel. While the ledger's config does not list this
	// node, the chain answers ErrNotConsenter and leaves the ledger to a follower.
	HandleChain(ledger Ledger) (Chain, error)
	// RemoveChain deletes what the consenter stored for a halted channel.
	RemoveChain(channelID string) error
	// Close releases connections, once every chain is halted.
	Close()
}

// Transaction is an envelope that passed the channel's checks.
type Transaction struct {
	// Envelope is the marshalled common.Envelope, as it will stand in a block.
	Envelope []byte
	// ConfigSequence names the config that it was checked under.
	ConfigSequence uint64
	// Stream is the key of the first transaction that its Broadcast stream sent
	// on the channel. Zero means that it stands alone.
	Stream Key
	// AwaitCommit makes its receipt wait for the block, and so give ErrDropped or ErrEquivocation.
	AwaitCommit bool
}

// Receipt is the pending answer for one transaction.
type Receipt interface {
	// Wait returns nil once the network owes the transaction a place in the ledger.
	Wait(ctx context.Context) error
}

// Chain orders one channel. Its methods are safe for concurrent use.
type Chain interface {
	// Order admits a transaction; those of one caller keep their order. It
	// blocks while the node's queue is full.
	Order(ctx context.Context, tx Transaction) (Receipt, error)
	// Configure admits a signed CONFIG envelope, built on tx.ConfigSequence.
	// Its receipt waits for the block, and may give ErrStaleConfig.
	Configure(ctx context.Context, tx Transaction) (Receipt, error)
	// WaitReady returns nil if the node can order, or else the reason why not.
	// It does not block on a brief election.
	WaitReady() error
	// Errored is closed while the node cannot commit. After it recovers, a
	// new call returns a new, open channel.
	Errored() <-chan struct{}
	Start()
	// Halt stops the chain and waits until it no longer touches the ledger.
	Halt()
}

// RollCaller is a Chain whose nodes tell each other how far a change of members has got.
type RollCaller interface {
	// CheckUpdate refuses a config that the other nodes' answers speak against.
	// An error that matches ErrUnavailable may pass by itself.
	CheckUpdate(ctx context.Context, current, next *channelconfig.Config) error
	// AwaitRelease returns nil once the members do not need a node that has left the channel, and at
	// once on any other node. If the context ends first, it says what the node is still needed for.
	AwaitRelease(ctx context.Context) error
}

// Location is the place of an envelope in the ledger.
type Location struct {
	Block uint64
	Index int
}

// Ledger is one channel's blocks. Reads are safe beside one Append.
type Ledger interface {
	// Height is the number of durable blocks.
	Height() uint64
	Block(number uint64) (*common.Block, error)
	// RawBlock returns a marshalled block, which the caller must not change.
	RawBlock(number uint64) ([]byte, error)
	// Append stores blocks that continue the hash chain, and returns once they
	// are durable. After an error the ledger is as it was before the call.
	Append(blocks ...*common.Block) error
	// Find returns the first place where the ledger holds an envelope with key.
	Find(key Key) (location Location, found bool, err error)
	// Grown returns a channel that the next Append closes.
	Grown() <-chan struct{}
	// Config is the config in force after the last block.
	Config() *channelconfig.Config
}
