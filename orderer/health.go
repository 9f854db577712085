package orderer

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/rcanopus/rcanopus/orderer/internal/credentials"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

const (
	healthTimeout  = 8 * time.Second
	maxHealthBytes = 4 << 10
)

// checkHealth asks /healthz of the node that runs with this process's settings,
// for images that have no other HTTP client.
func checkHealth() error {
	path, err := localconfig.Find()
	if err != nil {
		return err
	}
	config, err := localconfig.Load(path)
	if err != nil {
		return err
	}
	operations := config.Operations
	host, port, err := net.SplitHostPort(operations.ListenAddress)
	if err != nil || port == "0" {
		return config.Blame("Operations.ListenAddress", errors.New("the node's port is not known; set one, as in 127.0.0.1:8443"))
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	scheme, transport := "http://", &http.Transport{DisableKeepAlives: true}
	if operations.TLS.Enabled {
		scheme = "https://"
		if transport.TLSClientConfig, err = ownTLS(operations.TLS); err != nil {
			return config.Blame("Operations.TLS", err)
		}
	}
	client := &http.Client{Transport: transport, Timeout: healthTimeout}
	response, err := client.Get(scheme + net.JoinHostPort(host, port) + "/healthz")
	if err != nil {
		return fmt.Errorf("%w; check that the node runs and, under Operations.TLS.ClientAuthRequired, that ClientRootCAs has the CA of its own certificate", err)
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		return nil
	}
	reason, err := io.ReadAll(io.LimitReader(response.Body, maxHealthBytes))
	return errors.Join(fmt.Errorf("/healthz answers %d: %s", response.StatusCode, bytes.TrimSpace(reason)), err)
}

// ownTLS trusts just the port's own certificate, whatever names it has, and shows it if the port needs one.
func ownTLS(settings localconfig.TLS) (*tls.Config, error) {
	pair, err := credentials.LoadKeyPair(settings.Certificate, settings.PrivateKey)
	if err != nil {
		return nil, err
	}
	own := pair.Current()
	var shown []tls.Certificate
	if settings.ClientAuthRequired { // else one that the port cannot verify would be refused
		shown = append(shown, *own)
	}
	return &tls.Config{
		MinVersion:         tls.VersionTLS12,
		Certificates:       shown,
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if !bytes.Equal(state.PeerCertificates[0].Raw, own.Certificate[0]) {
				return errors.New("the server's certificate is not this node's")
			}
			return nil
		},
	}, nil
}
