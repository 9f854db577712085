package message

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"
)

// Client is the far end of a gRPC call.
type Client struct {
	Address string
	// Certificate is nil unless mutual TLS has verified it, or the client is another orderer.
	Certificate *x509.Certificate
}

// ClientOf returns the client of the call that ctx belongs to.
func ClientOf(ctx context.Context) Client {
	remote, ok := peer.FromContext(ctx)
	if !ok {
		return Client{Address: "an unknown address"}
	}
	client := Client{Address: remote.Addr.String()}
	if info, ok := remote.AuthInfo.(credentials.TLSInfo); ok && len(info.State.VerifiedChains) > 0 {
		client.Certificate = info.State.PeerCertificates[0]
	}
	return client
}

// ClusterClientOf is ClientOf on the cluster's listener. That takes any certificate, and a request must be bound to it.
func ClusterClientOf(ctx context.Context) Client {
	client := ClientOf(ctx)
	if remote, ok := peer.FromContext(ctx); ok {
		if info, ok := remote.AuthInfo.(credentials.TLSInfo); ok && len(info.State.PeerCertificates) > 0 {
			client.Certificate = info.State.PeerCertificates[0]
		}
	}
	return client
}

// CheckFreshAndBound keeps a request from being replayed later, or over another's connection.
func (c Client) CheckFreshAndBound(header *common.ChannelHeader, window time.Duration) error {
	if header.Timestamp == nil {
		return errors.New("the channel header has no timestamp")
	}
	if made := header.Timestamp.AsTime(); time.Since(made).Abs() > window {
		return fmt.Errorf("the timestamp %s is over %s from this orderer's clock; set both clocks", made.Format(time.RFC3339), window)
	}
	if c.Certificate == nil {
		return nil
	}
	if hash := sha256.Sum256(c.Certificate.Raw); !bytes.Equal(hash[:], header.TlsCertHash) {
		return errors.New("tls_cert_hash is not the SHA-256 of the client's TLS certificate")
	}
	return nil
}
