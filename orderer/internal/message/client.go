package message

import (
	"context"
	"crypto/x509"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"
)

// Client is the far end of a gRPC call.
type Client struct {
	Address string
	// Certificate is nil unless mutual TLS has verified it.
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
