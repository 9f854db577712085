package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/envelope"
)

const defaultPatience = 5 * time.Second

// Options tune a Client. The zero value works.
type Options struct {
	// Nearest is the name or the address of the orderer to ask first. By
	// default it is the one that accepts a connection soonest.
	Nearest string
	// Patience is how long orderers may take before more are asked; 5 s if zero.
	Patience time.Duration
	// Certificate is shown to orderers that ask for mutual TLS.
	Certificate *tls.Certificate
	// RootCAs are trusted beside the TLS CAs that the config has for each orderer's organisation.
	RootCAs *x509.CertPool
	// Plaintext turns TLS off, for a lone orderer in development.
	Plaintext bool
	// Dial replaces TCP, as for a proxy or to map the config's addresses to others.
	Dial func(ctx context.Context, address string) (net.Conn, error)
}

// Client is one identity's way to the orderers of one channel. It is safe for
// concurrent use. Its calls go on trying until their context ends, unless f+1
// superleaves of a group, and so an honest one, give the same kind of refusal.
type Client struct {
	verifier    *Verifier
	signer      Signer
	patience    time.Duration
	tlsCertHash []byte
	routes      *routes
}

// New returns a client of the verifier's channel, whose config changes it then
// follows. The signer must meet the Readers policy. Close it after use.
func New(verifier *Verifier, signer Signer, options Options) (*Client, error) {
	switch {
	case verifier == nil || signer == nil:
		return nil, errors.New("a client needs a verifier and a signer")
	case options.Patience < 0:
		return nil, fmt.Errorf("a patience of %v is below zero; give one such as %v", options.Patience, defaultPatience)
	case options.Certificate != nil && len(options.Certificate.Certificate) == 0:
		return nil, errors.New("the TLS certificate is empty; load a pair, or give none")
	}
	c := &Client{verifier: verifier, signer: signer, patience: cmp.Or(options.Patience, defaultPatience)}
	if options.Certificate != nil {
		hash := sha256.Sum256(options.Certificate.Certificate[0])
		c.tlsCertHash = hash[:]
	}
	var err error
	if c.routes, err = newRoutes(verifier, options); err != nil {
		return nil, err
	}
	return c, nil
}

// Close ends the connections, and the calls that are under way.
func (c *Client) Close() { c.routes.close() }

// NewEnvelope signs data as a transaction of type MESSAGE, with a fresh nonce.
// Peers store such a transaction and mark it invalid; one for a chaincode comes from a Fabric SDK.
func (c *Client) NewEnvelope(data []byte) (*common.Envelope, error) {
	return envelope.New(c.signer, common.HeaderType_MESSAGE, c.verifier.Channel(), data)
}

// Submit orders a signed transaction, and returns once it has verified the proof.
// It asks the nearest superleaf, then f more of that group, then f+1 of each other
// group. After an error the transaction may still be committed; to submit the
// same envelope again is safe, and never orders it twice.
func (c *Client) Submit(ctx context.Context, signed *common.Envelope) (*Commit, error) {
	tx, err := c.submittable(signed)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrRefused, err)
	}
	commit, err := askOne(ctx, c, func(ctx context.Context, to *endpoint) (*Commit, error) {
		err := broadcast(ctx, to, tx.envelope)
		if err == nil {
			return c.awaitCommit(ctx, to, tx.id)
		}
		if _, refused := errors.AsType[*refusal](err); !refused {
			return nil, err
		}
		// An earlier try may be in the ledger, or this orderer may only lack the channel.
		commit, lookup := c.fetchCommit(ctx, to, tx.id, 0)
		if _, refused := errors.AsType[*refusal](lookup); !refused {
			return commit, lookup
		}
		return nil, err
	})
	switch {
	case err != nil:
		return nil, fmt.Errorf("transaction %s: %w", tx.id, err)
	case !bytes.Equal(commit.Envelope.Payload, tx.envelope.Payload):
		return nil, fmt.Errorf("transaction %s: %w, in block %d; make a new one with a fresh nonce", tx.id, ErrEquivocation, commit.BlockNumber)
	}
	return commit, nil
}

func (c *Client) submittable(signed *common.Envelope) (*transaction, error) {
	encoded, err := proto.Marshal(signed)
	if err != nil {
		return nil, err
	}
	tx, err := parseTransaction(encoded)
	switch {
	case err != nil:
		return nil, err
	case tx.header.Type == int32(common.HeaderType_CONFIG_UPDATE):
		return nil, errors.New("a config update enters the ledger inside another envelope, so it has no proof; broadcast it, or use \"rcanopus config submit\"")
	case tx.id == "":
		return nil, errors.New("the envelope has no nonce, and so no transaction ID; put random bytes in its signature header")
	}
	return tx, tx.checkChannel(c.verifier.Channel())
}

func broadcast(ctx context.Context, to *endpoint, signed *common.Envelope) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := orderer.NewAtomicBroadcastClient(to.conn).Broadcast(ctx)
	if err == nil {
		err = stream.Send(signed)
	}
	// EOF says only that the stream has ended; Recv tells why.
	if err != nil && !errors.Is(err, io.EOF) {
		return fromStatus(err)
	}
	answer, err := stream.Recv()
	if err != nil {
		return fromStatus(err)
	}
	reason := fmt.Sprintf("%v: %s", answer.Status, printable(answer.Info))
	switch answer.Status {
	case common.Status_SUCCESS:
		return nil
	case common.Status_FORBIDDEN:
		return &refusal{ErrForbidden, reason}
	case common.Status_BAD_REQUEST:
		return &refusal{ErrRefused, reason}
	}
	return errors.New(reason)
}
